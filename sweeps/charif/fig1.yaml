model: logistic_predator
order: 0.8
params: {rb: 0.2, rc: 1.6}
initial: {x: 0.1, y: 11.57}
sampler: {kind: trajectory, duration: 30, every: 0.02}
solver: {dt: 0.01}
plot:
  title: "Charif et al., Fig. 1: the prey-free equilibrium"
  kind: [series, phase]
  labels: {x: prey x, y: predator y}
