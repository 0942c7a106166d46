title: Alidousti, Fardi and Al-Omari (2023)
model: impulsive_bd
note: |
  The paper defines two meanings of an impulse, `full` and `restart`, and does not say which it plots, so both are tested.
  `carried` is [our own definition](events.md#the-memory-of-a-jump), and not one of the paper's. The paper gives no step or
  transient; these runs use periods 201 to 300, with RK4 at dt 0.01 for order 1, and else `adams4` at 96 steps a period.
claims:
  - {where: Fig. 1(a), says: "{regime} motion",
     check: regime, job: fig1 order=1 solver.dt=0.01 lyapunov=true, regime: quasiperiodic}
  - {where: Fig. 1(a), says: "{regime} motion",
     check: regime, job: fig1 order=1 solver.dt=0.01 lyapunov=true, regime: chaotic}
  - {where: Fig. 1(a), says: cycles that double,
     check: period_changes, job: fig1 order=1 solver.dt=0.01 lyapunov=true, steps: [[1, 2], [2, 4], [4, 8]]}
  - {where: Fig. 1(a), says: then period halving,
     check: period_changes, job: fig1 order=1 solver.dt=0.01 lyapunov=true, steps: [[4, 2], [2, 1]]}
  - {where: Fig. 1(a), says: coexisting attractors,
     check: coexistence, job: examples/coexistence}
  - {where: Fig. 1(a), says: "the same, as hysteresis",
     check: hysteresis, job: examples/hysteresis}
  - {where: Fig. 1(a), says: the cycle of period 1 doubles,
     check: flip, job: fig1 order=1 solver.dt=0.01}
  - {where: Fig. 3(a), says: the cycle of period 1 doubles,
     check: flip, job: fig3 order=1 solver.dt=0.01}
  - {where: Fig. 5(a), says: the cycle of period 1 doubles,
     check: flip, job: fig5 order=1 solver.dt=0.01}
  - {where: Fig. 3(a), says: chaos at γ = 0.01,
     check: regime, job: fig3 order=1 solver.dt=0.01 lyapunov=true, regime: chaotic}
  - {where: Fig. 4(a), says: no chaos at γ = 0.02,
     check: regime, job: fig4 order=1 solver.dt=0.01 lyapunov=true, regime: chaotic, occurs: false}
  - {where: "Fig. 2(b), read as `full`", says: "period {period} and no chaos",
     check: period_without_chaos, job: fig2 solver.memory=full lyapunov=true, period: 2}
  - {where: "Fig. 2(b), read as `restart`", says: "period {period} and no chaos",
     check: period_without_chaos, job: fig2 solver.memory=restart lyapunov=true, period: 2}
  - {where: "Fig. 2(b), read as `carried`", says: "period {period} and no chaos",
     check: period_without_chaos, job: fig2 solver.memory=carried lyapunov=true, period: 2}
  - {where: "Fig. 3(b), read as `full`", says: "period {period} and no chaos",
     check: period_without_chaos, job: fig3 solver.memory=full lyapunov=true, period: 2}
  - {where: "Fig. 3(b), read as `restart`", says: "period {period} and no chaos",
     check: period_without_chaos, job: fig3 solver.memory=restart lyapunov=true, period: 2}
  - {where: "Fig. 3(b), read as `carried`", says: "period {period} and no chaos",
     check: period_without_chaos, job: fig3 solver.memory=carried lyapunov=true, period: 2}
  - {where: "Fig. 4(b), read as `full`", says: "period {period} and no chaos",
     check: period_without_chaos, job: fig4 solver.memory=full lyapunov=true, period: 2}
  - {where: "Fig. 4(b), read as `restart`", says: "period {period} and no chaos",
     check: period_without_chaos, job: fig4 solver.memory=restart lyapunov=true, period: 2}
  - {where: "Fig. 4(b), read as `carried`", says: "period {period} and no chaos",
     check: period_without_chaos, job: fig4 solver.memory=carried lyapunov=true, period: 2}
  - {where: "Fig. 5(b), read as `full`", says: "period {period} and no chaos",
     check: period_without_chaos, job: fig5 solver.memory=full lyapunov=true, period: 2}
  - {where: "Fig. 5(b), read as `restart`", says: "period {period} and no chaos",
     check: period_without_chaos, job: fig5 solver.memory=restart lyapunov=true, period: 2}
  - {where: "Fig. 5(b), read as `carried`", says: "period {period} and no chaos",
     check: period_without_chaos, job: fig5 solver.memory=carried lyapunov=true, period: 2}
