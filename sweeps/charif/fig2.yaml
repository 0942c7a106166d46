model: logistic_predator
order: 0.9
params: {rb: 1.5, rc: 1.8}
initial: {x: 6.77, y: 4.9}
sampler: {kind: trajectory, duration: 40, every: 0.02}
solver: {dt: 0.01}
plot:
  title: "Charif et al., Fig. 2: coexistence, with rc above rb"
  kind: [series, phase]
  labels: {x: prey x, y: predator y}
