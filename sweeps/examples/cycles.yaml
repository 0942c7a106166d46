model: impulsive_bd
order: 1
over:
  delta: {start: 0.001, stop: 9.5, num: 1000}
sampler: {kind: stroboscopic, skip: 200, keep: 100}
plot:
  title: The cycles of period 1 over Fig. 1(a)
  cycles: true
  labels: {x: prey x, y: predator y}
