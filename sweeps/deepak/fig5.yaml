model: eco_epidemic
order: 1
params: {r: 0.5, alpha: 0.15, a: 0.2, d1: 0.1}
initial: {u: 0.7, v: 0.04, w: 0.3}
sampler: {kind: trajectory, duration: 2000, every: 0.2}
solver: {dt: 0.05}
plot:
  title: "Deepak et al., Fig. 5: the second set of parameters"
  kind: series
  labels: {u: susceptible prey u, v: infected prey v, w: predator w}
