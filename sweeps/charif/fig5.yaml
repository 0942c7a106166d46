model: logistic_predator
order: 0.9
params: {rb: 1.8, rc: 0.2}
initial: {x: 8.99, y: 4.9}
sampler: {kind: trajectory, duration: 100, every: 0.02}
solver: {dt: 0.01}
plot:
  title: "Charif et al., Fig. 5: coexistence, with rb + rc = 2"
  kind: [series, phase]
  labels: {x: prey x, y: predator y}
