model: impulsive_bd
order: 0.98
over:
  gamma: {start: 0.005, stop: 0.04, num: 1000}
sampler: {kind: stroboscopic, skip: 200, keep: 100}
solver: {scheme: adams4, dt: 0.0625, memory: full}   # 96 steps in a period
plot:
  title: "Alidousti et al., Fig. 6: the effect of the predator interference γ"
  labels: {x: prey x, y: predator y}
panels:
  order1: {order: 1, solver: {dt: 0.01}}
  full: {}
  restart: {solver: {memory: restart}}
  carried: {solver: {memory: carried}}
