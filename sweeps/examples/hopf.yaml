model: brusselator
order: 0.8
over:
  b: {start: 1.5, stop: 4, num: 200}
sampler: {kind: extrema, variable: x, transient: 400, duration: 100, keep: 100}
solver: {dt: 0.005}
plot:
  title: A cycle born in the fractional Brusselator, over its equilibrium
  variables: [x]
  branches: true
