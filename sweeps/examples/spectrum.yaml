model: lorenz
over:
  rho: {start: 20, stop: 240, num: 600}
sampler: {kind: extrema, variable: z, which: max, transient: 100, duration: 200, keep: 900}
solver: {dt: 0.004}
spectrum: true
plot:
  title: The Lorenz system above its Lyapunov spectrum
  variables: [z]
