model: logistic_predator
order: 0.8
params: {rb: 1.6, rc: 0.2}
initial: {x: 7.6, y: 4.9}
sampler: {kind: trajectory, duration: 400, every: 0.02}
solver: {dt: 0.01}
plot:
  title: "Charif et al., Fig. 7: below the critical order"
  kind: phase
  labels: {x: prey x, y: predator y}
