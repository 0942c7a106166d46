model: logistic_predator
order: 0.88
params: {rb: 1.6, rc: 0.2}
initial: {x: 7.6, y: 4.9}
sampler: {kind: trajectory, duration: 65, every: 0.02}
solver: {dt: 0.002}
plot:
  title: "Charif et al., Fig. 8: above the critical order, the oscillation grows and blows up"
  kind: series
  labels: {x: prey x, y: predator y}
panels:
  growth: {sampler: {duration: 56}}
  blowup: {plot: {log: [y]}}
