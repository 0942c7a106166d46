model: impulsive_bd
order: 0.98
params: {xi: 1.5}
sampler: {kind: trajectory, transient: 1200, duration: 300, every: 0.02}
solver: {dt: 0.01, memory: full}
plot:
  title: "Alidousti et al., Fig. 12: phase portraits at ξ = 1.5"
  kind: phase
  labels: {x: prey x, y: predator y}
panels:
  order1: {order: 1}
  full: {sampler: {transient: 0, duration: 200}}   # it leaves the domain before the others' window
  restart: {solver: {memory: restart}}
  carried: {solver: {memory: carried}}
