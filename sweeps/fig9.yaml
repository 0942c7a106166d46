model: impulsive_bd
order: 0.98
over:
  a: {start: 5.5, stop: 25, num: 1000}
sampler: {kind: stroboscopic, skip: 200, keep: 100}
solver: {scheme: adams4, dt: 0.01875, memory: full}   # 320 steps in a period
plot:
  title: "Alidousti et al., Fig. 9: the effect of the prey growth rate a"
  labels: {x: prey x, y: predator y}
panels:
  order1: {order: 1, solver: {dt: 0.01}}
  full: {}
  restart: {solver: {memory: restart}}
  carried: {solver: {memory: carried}}
