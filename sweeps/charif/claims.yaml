title: Charif, Helal, Lakmeche and Helal
model: logistic_predator
claims:
  - {where: Fig. 1, says: "{verdict} at order {order}",
     check: stability, job: charif/fig1, near: [0, 11.7], order: 0.8, verdict: stable}
  - {where: Fig. 2, says: "{verdict} at order {order}",
     check: stability, job: charif/fig2, near: [8, 5], order: 0.9, verdict: stable}
  - {where: Fig. 3, says: "{verdict} at order {order}",
     check: stability, job: charif/fig3, near: [8, 5], order: 0.9, verdict: stable}
  - {where: Fig. 4, says: "{verdict} at order {order}",
     check: stability, job: charif/fig4, near: [8, 5], order: 0.9, verdict: stable}
  - {where: Fig. 5, says: "{verdict} at order {order}",
     check: stability, job: charif/fig5, near: [8, 5], order: 0.9, verdict: stable}
  - {where: Fig. 6, says: "{verdict} at order {order}",
     check: stability, job: charif/fig6, near: [8, 5], order: 0.8, verdict: stable}
  - {where: Figs. 8-9, says: "{verdict} at order {order}",
     check: stability, job: charif/fig8, near: [8, 5], order: 0.88, verdict: unstable}
  - {where: Figs. 8-9, says: the orbit leaves the equilibrium,
     check: departure, job: charif/fig8, remark: "the paper's bound needs rc > 1, and rc is 0.2"}
