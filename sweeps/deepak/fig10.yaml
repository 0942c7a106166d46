model: eco_epidemic
params: {r: 0.5, alpha: 0.15, a: 0.2, d1: 0.1}
initial: {u: 0.7, v: 0.04, w: 0.3}
over:
  order: {start: 0.3, stop: 1, num: 256}
sampler: {kind: extrema, variable: u, transient: 18000, duration: 2000, keep: 200}
solver: {dt: 0.1}
plot:
  title: "Deepak et al., Fig. 10: the susceptible prey against the order"
  variables: [u]
  labels: {u: susceptible prey u}
panels:
  wide: {}
  near1: {over: {order: {start: 0.99}}}
