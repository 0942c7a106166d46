model: eco_epidemic
params: {r: 0.5, alpha: 0.15, a: 0.2, d1: 0.1}
initial: {u: 0.7, v: 0.04, w: 0.3}
over:
  order: {start: 0.3, stop: 1, num: 256}
sampler: {kind: extrema, variable: v, transient: 18000, duration: 2000, keep: 200}
solver: {dt: 0.1}
plot:
  title: "Deepak et al., Fig. 11: the infected prey against the order"
  variables: [v]
  labels: {v: infected prey v}
panels:
  wide: {}
  near1: {over: {order: {start: 0.99}}}
