# Integrated pest control: a spray part of the way through each period, and a release of predators at its end.
model:
  name: two-phase pest control
  equations:
    x: x*(8 - 5*x - 1.1*y/(1 + x))
    y: y*(1.045*x/(1 + x) - 0.2)
  params: {T: 6, l: 0.4, p: 0.3, q: 5}
  initial: {x: 0.2, y: 7.5}
  nonnegative: true
  impulse:
    - {period: T, phase: l, jump: {x: (1 - p)*x}}
    - {period: T, jump: {y: y + q}}
order: 0.98
over:
  q: {start: 0.01, stop: 9, num: 600}
sampler: {kind: stroboscopic, skip: 200, keep: 100}
solver: {memory: carried}
plot:
  title: Spraying at 0.4 T, and releasing q predators at T
  labels: {x: pest x, y: predator y, q: release q}
panels:
  order1: {order: 1}
  carried: {}
