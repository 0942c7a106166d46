model: anti_predator
order: 0.98
params: {d: 0.24, beta: 0.6, k: 1.6}
initial: {x: 0.6, y: 0.062}
sampler: {kind: trajectory, duration: 20000, every: 1}
solver: {dt: 0.1}
plot:
  title: "Khoshsiar Ghaziani and Alidousti, Fig. 1 (the paper gives no start)"
  kind: phase
  labels: {x: prey x, y: predator y}
panels:
  order1: {order: 1}
  order0.98: {}
