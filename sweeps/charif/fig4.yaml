model: logistic_predator
order: 0.9
params: {rb: 1.8, rc: 0.5}
initial: {x: 8.99, y: 4.9}
sampler: {kind: trajectory, duration: 60, every: 0.02}
solver: {dt: 0.01}
plot:
  title: "Charif et al., Fig. 4: coexistence, with rb + rc above 2"
  kind: [series, phase]
  labels: {x: prey x, y: predator y}
