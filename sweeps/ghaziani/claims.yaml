title: Khoshsiar Ghaziani and Alidousti (2016)
model: anti_predator
claims:
  - {where: Fig. 1, says: "arg λ = {angle}",
     check: argument, job: ghaziani/fig1, near: [0.59, 0.06], angle: 1.5649}
  - {where: "Fig. 1, a cycle round the equilibrium", says: "{verdict} at order {order}",
     check: stability, job: ghaziani/fig1, near: [0.59, 0.06], order: 1, verdict: unstable}
  - {where: Fig. 1, says: "{verdict} at order {order}",
     check: stability, job: ghaziani/fig1, near: [0.59, 0.06], order: 0.98, verdict: stable}
  - {where: Fig. 2, says: "arg λ = {angle}",
     check: argument, job: ghaziani/fig2, near: [0.04, 0.1], angle: 1.5695}
  - {where: "Fig. 2, a cycle round the equilibrium", says: "{verdict} at order {order}",
     check: stability, job: ghaziani/fig2, near: [0.04, 0.1], order: 1, verdict: unstable}
  - {where: Fig. 2, says: "{verdict} at order {order}",
     check: stability, job: ghaziani/fig2, near: [0.04, 0.1], order: 0.98, verdict: stable}
