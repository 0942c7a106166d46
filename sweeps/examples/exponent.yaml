model: impulsive_bd
order: 1
over:
  delta: {start: 0.001, stop: 9, num: 1000}
sampler: {kind: stroboscopic, skip: 200, keep: 100}
lyapunov: true
plot:
  title: A diagram above its largest Lyapunov exponent
  variables: [y]
  labels: {y: predator y}
