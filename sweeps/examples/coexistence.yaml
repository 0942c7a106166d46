model: impulsive_bd
order: 1
over:
  delta: {start: 0.001, stop: 9, num: 600}
  initial.y: [7.5, 2, 20]
sampler: {kind: stroboscopic, skip: 200, keep: 100}
plot:
  title: Three starting points, overlaid to show coexisting attractors
  variables: [y]
  labels: {y: predator y}
