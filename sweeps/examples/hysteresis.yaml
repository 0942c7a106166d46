model: impulsive_bd
order: 1
over:
  delta: {start: 3.2, stop: 4.6, num: 280}
follow: delta
sampler: {kind: stroboscopic, skip: 200, keep: 60}
plot:
  title: "Hysteresis in Fig. 1(a): each release starts where the last one ended"
  labels: {x: prey x, y: predator y}
