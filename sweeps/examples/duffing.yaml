model: duffing
order: 0.98
over:
  gamma: {start: 0.2, stop: 0.65, num: 600}
sampler: {kind: stroboscopic, period: 2*pi/omega, skip: 200, keep: 100}
solver: {dt: 0.0025}
plot:
  title: The forced Duffing oscillator, sampled once a period
  variables: [x]
