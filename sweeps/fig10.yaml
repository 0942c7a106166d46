model: impulsive_bd
order: 0.98
params: {beta: 1}
sampler: {kind: trajectory, transient: 1200, duration: 300, every: 0.02}
solver: {dt: 0.01, memory: full}
plot:
  title: "Alidousti et al., Fig. 10: phase portraits at β = 1"
  kind: phase
  labels: {x: prey x, y: predator y}
panels:
  order1: {order: 1}
  full: {}
  restart: {solver: {memory: restart}}
  carried: {solver: {memory: carried}}
