model: impulsive_bd
over:
  delta: {start: 0.001, stop: 9, num: 256}
  order: {start: 0.98, stop: 1, num: 256}
sampler: {kind: stroboscopic, skip: 200, keep: 100}
solver: {dt: 0.01, memory: full}
lyapunov: true
plot:
  title: Regimes of the impulsive Beddington-DeAngelis model
  kind: regime
panels:
  full: {}
  restart: {solver: {memory: restart}}
