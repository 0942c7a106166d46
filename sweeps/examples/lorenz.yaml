model: lorenz
order: 0.995
sampler: {kind: trajectory, transient: 20, duration: 60, every: 0.005}
solver: {dt: 0.001}
plot:
  title: The fractional Lorenz attractor
  kind: [series, phase]
