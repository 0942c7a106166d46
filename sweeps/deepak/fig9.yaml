model: eco_epidemic
params: {r: 0.5, alpha: 0.15, a: 0.2, d1: 0.1}
initial: {u: 0.7, v: 0.04, w: 0.3}
sampler: {kind: trajectory, duration: 500, every: 0.2}
solver: {dt: 0.05}
plot:
  title: "Deepak et al., Fig. 9: the predator at four orders"
  kind: series
  labels: {w: predator w}
  variables: [w]
over:
  order: [0.92, 0.84, 0.76, 0.64]
