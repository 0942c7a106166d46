model: impulsive_bd
order: 0.98
over:
  beta: {start: 0.001, stop: 2, num: 1000}
sampler: {kind: stroboscopic, skip: 200, keep: 100}
solver: {scheme: adams4, dt: 0.05, memory: full}   # 120 steps in a period
plot:
  title: "Alidousti et al., Fig. 8: the effect of the predation rate β"
  labels: {x: prey x, y: predator y}
  log: [y]
panels:
  order1: {order: 1, solver: {dt: 0.01}}
  full: {}
  restart: {solver: {memory: restart}}
  carried: {solver: {memory: carried}}
