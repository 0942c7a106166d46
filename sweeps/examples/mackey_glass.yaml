# Mackey and Glass's model of blood cells, at a fractional order.
model:
  name: Mackey-Glass
  equations:
    x: 2*x(t - tau)/(1 + x(t - tau)^9.65) - x
  params: {tau: 2}
  initial: {x: 0.5}
order: 0.97
over:
  tau: {start: 0, stop: 2.5, num: 600}
sampler: {kind: extrema, variable: x, transient: 500, duration: 1000, keep: 1500}
lyapunov: true
plot:
  title: The fractional Mackey-Glass equation over its delay
  labels: {tau: delay τ}
