model: logistic_predator
order: 0.9
params: {rb: 1.8, rc: 1.5}
initial: {x: 8.99, y: 4.9}
sampler: {kind: trajectory, duration: 40, every: 0.02}
solver: {dt: 0.01}
plot:
  title: "Charif et al., Fig. 3: coexistence, with rb above rc"
  kind: [series, phase]
  labels: {x: prey x, y: predator y}
