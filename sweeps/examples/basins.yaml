model: anti_predator
order: 0.95
over:
  initial.x: {start: 0.05, stop: 2, num: 96}
  initial.y: {start: 0.002, stop: 0.12, num: 96}
sampler: {kind: extrema, variable: x, transient: 4000, duration: 1000, keep: 60}
solver: {dt: 0.25}
plot:
  title: Basins of coexistence and of the predator's extinction
