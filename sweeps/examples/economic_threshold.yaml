# Control begins only when the pest reaches the economic threshold h: a spray, and a release of tau predators.
model:
  name: economic threshold
  equations:
    x: x*(1 - 0.1*x - 0.5*y)
    y: y*(0.2*x - 0.6)
  params: {h: 2, p: 0.5, tau: 1}
  initial: {x: 1, y: 0.5}
  nonnegative: true
  impulse: {when: x - h, direction: up, jump: {x: (1 - p)*x, y: y + tau}}
over:
  h: {start: 1.2, stop: 4.1, num: 600}
sampler: {kind: impulses, transient: 500, duration: 300, keep: 300}
solver: {memory: restart}
plot:
  title: A higher threshold needs fewer treatments, and then none
  labels: {interval: time between treatments, y: predator y, h: economic threshold h}
panels:
  order1: {order: 1}
  fractional: {order: 0.9}
