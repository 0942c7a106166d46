# The adaptive exponential integrate-and-fire neuron, with the values of Touboul and Brette (2008). Times are in ms.
model:
  name: adaptive exponential neuron
  equations:
    v: (-30*(v + 70.6) + 60*exp((v + 50.4)/2) + 800 - w)/281
    w: (4*(v + 70.6) - w)/40
  params: {Vr: -48.5}
  initial: {v: -70.6, w: 0}
  impulse: {when: v + 40.4, jump: {v: Vr, w: w + 80}}
over:
  Vr: {start: -49, stop: -46.5, num: 600}
sampler: {kind: impulses, transient: 1000, duration: 3000, keep: 300}
lyapunov: true
plot:
  title: Bursts of 2, 3, 4 and more spikes, with chaos between them
  labels: {interval: time between spikes (ms), w: adaptation w (pA), Vr: reset potential (mV)}
