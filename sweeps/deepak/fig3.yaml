model: eco_epidemic
order: 0.94
params: {r: 0.7, alpha: 0.2, a: 0.3, d1: 0.4}
initial: {u: 0.7, v: 0.01, w: 0.5}
sampler: {kind: trajectory, duration: 500, every: 0.2}
solver: {dt: 0.05}
plot:
  title: "Deepak et al., Fig. 3: the first set of parameters"
  kind: series
  labels: {u: susceptible prey u, v: infected prey v, w: predator w}
