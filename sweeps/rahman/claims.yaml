title: Rahman and Hassan (2022)
model: scaled_bd
claims:
  - {where: Case 1, says: "{verdict} at order {order}",
     check: stability, job: rahman/fig2, near: [1, 0], order: 0.9, verdict: stable}
  - {where: Case 2, says: "an equilibrium at {near}",
     check: place, job: rahman/fig4, near: [0.3278, 0.4682]}
  - {where: Case 2, says: "{verdict} at order {order}",
     check: stability, job: rahman/fig5, near: [0.3278, 0.4682], order: 0.8, verdict: stable}
  - {where: Case 3, says: "an equilibrium at {near}",
     check: place, job: rahman/fig6, near: [0.00263, 0.529]}
  - {where: Case 3, says: "a Hopf bifurcation at order {critical}",
     check: hopf, job: rahman/fig6, near: [0.00263, 0.529], critical: 0.975434}
  - {where: Fig. 6, says: "{verdict} at order {order}",
     check: stability, job: rahman/fig6, near: [0.00263, 0.529], order: 0.95, verdict: stable}
  - {where: Fig. 7, says: "{verdict} at order {order}",
     check: stability, job: rahman/fig7, near: [0.00263, 0.529], order: 0.985, verdict: unstable}
  - {where: Fig. 8, says: "{verdict} at order {order}",
     check: stability, job: rahman/fig8, near: [0.00263, 0.529], order: 1, verdict: unstable}
