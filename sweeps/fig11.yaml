model: impulsive_bd
order: 1
sampler: {kind: trajectory, transient: 1200, duration: 300, every: 0.02}
solver: {dt: 0.01, memory: full}
plot:
  title: "Alidousti et al., Fig. 11: phase portraits at order 1, and one at order 0.98 to compare"
  kind: phase
  labels: {x: prey x, y: predator y}
panels:
  delta6: {params: {delta: 6}}
  delta5.5: {params: {delta: 5.5}}
  delta5.3: {params: {delta: 5.3}}
  delta5.6: {params: {delta: 5.6}}
  carried: {order: 0.98, params: {delta: 6}, solver: {memory: carried}}
