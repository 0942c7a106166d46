title: Deepak, Muthukumar, Magudeeswaran and Siva Pradeep (2024)
model: eco_epidemic
claims:
  - {where: First set, says: "an equilibrium at {near}",
     check: place, job: deepak/fig1, near: [0.7, 0.01, 0.5]}
  - {where: Figs. 1-2, says: "{verdict} at order {order}",
     check: stability, job: deepak/fig1, near: [0.8, 0.05, 0.34], order: 1, verdict: unstable}
  - {where: Figs. 3-4, says: "{verdict} at order {order}",
     check: stability, job: deepak/fig3, near: [0.8, 0.05, 0.34], order: 0.94, verdict: stable}
  - {where: Second set, says: "an equilibrium at {near}",
     check: place, job: deepak/fig5, near: [0.7, 0.04, 0.3]}
  - {where: Figs. 5-6, says: "{verdict} at order {order}",
     check: stability, job: deepak/fig5, near: [0.7, 0.04, 0.3], order: 1, verdict: unstable}
  - {where: Figs. 7-9, says: "{verdict} at order {order}",
     check: stability, job: deepak/fig5, near: [0.7, 0.04, 0.3], order: 0.92, verdict: stable}
  - {where: Figs. 7-9, says: "{verdict} at order {order}",
     check: stability, job: deepak/fig5, near: [0.7, 0.04, 0.3], order: 0.84, verdict: stable}
  - {where: Figs. 7-9, says: "{verdict} at order {order}",
     check: stability, job: deepak/fig5, near: [0.7, 0.04, 0.3], order: 0.76, verdict: stable}
  - {where: Figs. 7-9, says: "{verdict} at order {order}",
     check: stability, job: deepak/fig5, near: [0.7, 0.04, 0.3], order: 0.64, verdict: stable}
  - {where: Figs. 10-12, says: "a Hopf bifurcation at order {critical}",
     check: hopf, job: deepak/fig5, near: [0.7, 0.04, 0.3], critical: 0.41}
