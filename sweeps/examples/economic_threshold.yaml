# Control begins only when the pest reaches the economic threshold h: a spray, and a release of tau predators.
model:
  name: economic threshold
  equations:
    x: x*(1 - 0.1*x - 0.5*y)
    y: y*(0.2*x - 0.6)
  params: {h: 4.5, p: 0.5, tau: 1}
  initial: {x: 1, y: 0.5}
  nonnegative: true
  impulse: {when: x - h, direction: up, jump: {x: (1 - p)*x, y: y + tau}}
over:
  tau: {start: 0.01, stop: 6, num: 600}
sampler: {kind: impulses, transient: 500, duration: 1000, keep: 1500}
plot:
  title: Pest control at an economic threshold
  labels: {interval: time between treatments, y: predator y, tau: release τ}
