model: scaled_bd
order: 1
params: {b0: 0.5, b1: 1.5, b2: 1.5, d: 0.24}
initial: {x: 0.4, y: 1}
sampler: {kind: trajectory, duration: 1000, every: 0.2}
solver: {dt: 0.02}
plot:
  title: "Rahman and Hassan, Fig. 1: case 1 at order 1"
  kind: series
  labels: {x: prey x, y: predator y}
panels:
  series: {}
  phase:
    over: {initial.x: [0.1, 0.4, 1.2], initial.y: [0.2, 1]}
    plot: {kind: phase}
