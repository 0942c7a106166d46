model: impulsive_bd
order: 0.98
sampler: {kind: trajectory, transient: 1200, duration: 300, every: 0.02}
solver: {dt: 0.01, memory: full}
plot:
  title: "Alidousti et al., Fig. 13: order 0.98, at Fig. 11's values of δ (the paper gives none)"
  kind: phase
  labels: {x: prey x, y: predator y}
panels:
  delta6: {params: {delta: 6}}
  delta5.5: {params: {delta: 5.5}}
  delta5.3: {params: {delta: 5.3}}
  delta5.6: {params: {delta: 5.6}}
  carried6: {params: {delta: 6}, solver: {memory: carried}}
  carried5.5: {params: {delta: 5.5}, solver: {memory: carried}}
  carried5.3: {params: {delta: 5.3}, solver: {memory: carried}}
  carried5.6: {params: {delta: 5.6}, solver: {memory: carried}}
