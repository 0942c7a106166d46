model:
  name: delayed oscillator
  equations:
    x: v
    v: -0.2*v - x - x^3 - 0.4*x(t - tau)
  params: {tau: 1}
  initial: {x: 0.5, v: 0}
over:
  tau: {start: 0.05, stop: 8, num: 120}
  order: {start: 0.9, stop: 0.995, num: 48}
sampler: {kind: extrema, variable: x, transient: 600, duration: 200, keep: 130}
solver: {dt: 0.02}
plot:
  title: The Hopf curves in delay and order, over a regime map
  curves: true
