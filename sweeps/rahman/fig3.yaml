model: scaled_bd
params: {b0: 0.5, b1: 1.5, b2: 1.5, d: 0.24}
initial: {x: 0.5, y: 0.5}
sampler: {kind: trajectory, duration: 300, every: 0.1}
solver: {dt: 0.02}
plot:
  title: "Rahman and Hassan, Fig. 3: case 1 at several orders"
  kind: series
  labels: {x: prey x, y: predator y}
over:
  order: [1, 0.9, 0.8, 0.7]
