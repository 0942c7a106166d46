model: impulsive_bd
order: 0.98
params: {gamma: 0.02}
over:
  delta: {start: 0.001, stop: 10, num: 1000}
sampler: {kind: stroboscopic, skip: 200, keep: 100}
solver: {scheme: adams4, dt: 0.0625, memory: full}   # 96 steps in a period
plot:
  title: "Alidousti et al., Fig. 4: the effect of the predator release δ, at γ = 0.02"
  labels: {x: prey x, y: predator y}
panels:
  order1: {order: 1, solver: {dt: 0.01}}
  full: {}
  restart: {solver: {memory: restart}}
  carried: {solver: {memory: carried}}
