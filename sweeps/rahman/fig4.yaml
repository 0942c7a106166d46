model: scaled_bd
order: 1
params: {b0: 0.4, b1: 0.1, b2: 0.6, d: 0.1}
initial: {x: 0.4, y: 1}
sampler: {kind: trajectory, duration: 300, every: 0.1}
solver: {dt: 0.02}
plot:
  title: "Rahman and Hassan, Fig. 4: case 2 at order 1"
  kind: series
  labels: {x: prey x, y: predator y}
panels:
  series: {}
  phase:
    over: {initial.x: [0.1, 0.4, 1.2], initial.y: [0.2, 1]}
    plot: {kind: phase}
