model: scaled_bd
order: 0.985
params: {b0: 0.8, b1: 0.5, b2: 0.0012, d: 0.0021}
initial: {x: 0.01, y: 0.52}
sampler: {kind: trajectory, duration: 8000, every: 0.5}
solver: {dt: 0.05}
plot:
  title: "Rahman and Hassan, Fig. 7: case 3 at order 0.985"
  kind: [series, phase]
  labels: {x: prey x, y: predator y}
