"""A program written against release 0.1.0: each of its public names, arguments, flags and job keys.

It passes on that release too, so never change a call here to make it pass.
"""

import dataclasses
import math
from pathlib import Path

import numpy as np
import pytest

import fracjax as fj

METHOD = {"dt": 0.05, "memory": "full", "scheme": "adams", "corrections": 1, "history": "auto", "tolerance": 1e-9}
START = {"params": {"kick": 1.0}, "initial": {"y": 1.0}, "initial_slope": [0.0], "device": "cpu"}
DECAY = fj.System(
    lambda t, u, p: -p["k"] * u,
    ("y",),
    (1.0,),
    {"k": 1.0, "kick": 0.0},
    fj.Impulse(lambda u, p: u + p["kick"], 1.0),
    True,
    "decay",
    "a closed form",
    None,
)
JOB = """
model:
  name: decay
  equations: {y: -loss}
  define: {loss: k*y}
  params: {k: 1, kick: 0}
  initial: {y: 1}
  impulse: {period: 1, jump: {y: y + kick}}
  nonnegative: true
order: 1
params: {kick: 1}
initial: {y: 1}
initial_slope: {y: 0}
over: {k: {start: 0.5, stop: 2, num: 3, log: true}}
sampler: {kind: stroboscopic, skip: 1, keep: 2, period: 1, phase: 0}
solver: {dt: 0.05, memory: full, scheme: adams, corrections: 1, history: auto, tolerance: 1e-9}
lyapunov: false
renormalise: null
step_check: false
output: a.h5
overwrite: false
dry_run: false
shard: {index: 0, count: 1}
device: auto
workers: 1
tile: 2
memory_budget: 1e9
progress: false
plot: {kind: diagram, variables: [y], labels: {y: amount}, log: [k], at: {}, limits: {y: [0, 3]}, title: Decay,
       caption: true, format: png, branches: false}
panels: {one: {}, other: {params: {kick: 2}}}
box: {y: [-1, 1]}
"""
AT_TWO = (math.exp(-1) + 1) * math.exp(-1)


def test_values_and_codes():
    assert issubclass(fj.InputError, (fj.FracjaxError)) and issubclass(fj.InputError, ValueError)
    assert issubclass(fj.StorageError, OSError) and issubclass(fj.FracjaxWarning, UserWarning) and fj.__version__
    assert [fj.Status(n).name for n in range(5)] == ["OK", "DIVERGED", "LEFT_DOMAIN", "NOT_CONVERGED", "PENDING"]
    regimes = "EQUILIBRIUM PERIODIC QUASIPERIODIC CHAOTIC APERIODIC UNSETTLED FAILED PENDING"
    assert [fj.Regime(n).name for n in range(8)] == regimes.split() and fj.Status.OK.meaning
    names = "rhs variables initial params impulse nonnegative name source spec"
    system = fj.System(**{name: getattr(DECAY, name) for name in names.split()})
    assert system.with_defaults(params={"k": 2}) == {"k": 2, "kick": 0} and system.impulse.period == 1
    assert fj.Impulse(jump=system.impulse.jump, period="k").period == "k"
    for sampler, kind, keys in [
        (fj.Stroboscopic(1, 2, 3.0, 0.5), "stroboscopic", "skip keep period phase"),
        (fj.Poincare("y", 1, "down", 2, 3, 4), "poincare", "variable level direction transient duration keep"),
        (fj.Extrema("y", 1, 2, 3, "max"), "extrema", "variable transient duration keep which"),
        (fj.Trajectory(3, 1, 2), "trajectory", "duration every transient"),
    ]:
        values = {key: getattr(sampler, key) for key in keys.split()}
        assert type(sampler)(**values) == type(sampler)(*values.values()) == sampler and sampler.kind == kind


def test_models_equilibria_and_branches(tmp_path):
    catalogue = (
        "impulsive_bd beddington_deangelis lotka_volterra holling_ii ratio_dependent scaled_bd logistic_predator"
    )
    assert {*catalogue.split(), "eco_epidemic", "anti_predator", "lorenz", "chen", "brusselator", "duffing"} <= set(
        fj.models.names()
    )
    assert fj.models.get(name="beddington_deangelis", preset="holling_ii").params["gamma"] == 0
    text = {"equations": {"y": "k - loss"}, "initial": [1], "params": {"k": 1}, "define": {"loss": "2*y"}}
    model = fj.models.from_text(**text, impulse=None, nonnegative=False, name="mine")
    (rest,) = fj.equilibria(system=model, params={"k": 4}, order=0.5, box={"y": [0, 9]}, starts=8)
    assert isinstance(rest, fj.Equilibrium) and (rest.type, rest.verdict(order=0.9)) == ("stable node", "stable")
    assert [rest.state[0], rest.jacobian[0, 0], rest.eigenvalues[0], rest.critical_order] == pytest.approx(
        [2, -2, -2, 2]
    )
    assert np.all(np.equal(rest.order, 0.5))
    curves = fj.branches(system=model, over={"k": [2, 2.1]}, params={}, order=0.5, box=None, starts=8)
    assert isinstance(curves, fj.Branches) and (curves.axis, curves.variables) == ("k", ("y",))
    assert curves.state[:, 0, 0] == pytest.approx(curves.values / 2) and (curves.verdict == "stable").all()
    assert curves.critical_order.shape == curves.hopf_order.shape
    assert curves.plot(path=tmp_path / "a.png", title="Rest").axes


def test_located_bifurcations(tmp_path):
    model = fj.models.from_text({"x": "p + q*x - x^3"}, [1], {"p": 0, "q": 3})
    found = fj.branches(model, {"p": [0, 3]})
    (fold,) = found.bifurcations
    assert isinstance(fold, fj.Bifurcation) and (fold.kind, fold.label, fold.frequency, fold.at) == (
        "fold",
        "LP",
        None,
        {},
    )
    assert found.reason.shape == found.verdict.shape and found.lines and found.table() and found.warnings() == []
    options = {"order": 1, "params": {}, "memory": "full", "period": 1, "of": "auto", "box": None, "starts": 32}
    plane = fj.curves(system=model, over={"p": [-1, 1], "q": [-1, 1]}, **options)
    assert isinstance(plane, fj.Curves) and isinstance(curve := plane.curves[0], fj.Curve) and plane.table()
    assert len(curve.points) == len(curve.states) == len(curve.frequency) == len(curve.bounds_stability)
    for each in (found, plane):
        each.save(path=tmp_path / f"{type(each).__name__}.h5")
        each.export(path=tmp_path / "a.csv")
        assert type(each).load(path=tmp_path / f"{type(each).__name__}.h5").bifurcations


def test_solve(tmp_path):
    one = fj.solve(system=DECAY, order=1, t_end=2, **METHOD, **START)
    assert isinstance(one, fj.Solution) and (one.status, one.dt, one.history, one.variables) == (
        0,
        0.05,
        "none",
        ("y",),
    )
    assert (one.t[-1], one.u[-1, 0], one.after_jump[0, 0]) == pytest.approx((2, AT_TWO, 1 + math.exp(-1)), rel=1e-6)
    assert np.isnan(one.failed_at) and one.jump_index.tolist() == [20]
    assert fj.Solution(*(getattr(one, each.name) for each in dataclasses.fields(one)[:9])).dt == 0.05
    assert one.plot(path=tmp_path / "a.png", kind="series").axes


def test_sweep(tmp_path):
    machine = {"shard": (0, 1), "workers": 1, "tile": 2, "memory_budget": 1e9, "progress": False}
    checks = {"lyapunov": True, "renormalise": 1.0, "step_check": True, "output": tmp_path / "a.h5", "overwrite": True}
    problem = {"system": DECAY, "over": {"k": [1, 2]}, "sampler": fj.Stroboscopic(30, 9), "order": 1}
    fj.sweep(**problem, **METHOD, **START, **machine, **checks).save(path=tmp_path / "b.h5", overwrite=True)
    result = fj.Result(fj.load(path=tmp_path / "b.h5").store)
    assert result.samples[:, -1, 0] == pytest.approx(1 / np.expm1(result.axes["k"]), rel=1e-5)
    assert result.lyapunov == pytest.approx([-1, -2], rel=1e-4) and result.time[0, 0] == 31
    assert (result.variables, result.dt, result.history, result.events) == (("y",), 0.05, "none", None)
    assert [each[0] for each in (result.status, result.step, result.period, result.regime)] == [0, 0.05, 1, 1]
    assert np.isnan(result.failed_at).all() and not result.extinct.any() and "job" in result.attrs
    assert result.step_check["passed"] and result.warnings() == result.period_changes(at={}) == []
    result.export(path=tmp_path / "a.csv")
    looks = {"kind": "diagram", "variables": "y", "labels": {"y": "amount"}, "log": "y", "at": {}, "title": "Decay"}
    figure = result.plot(path=tmp_path / "a.svg", limits={"k": [1, 2]}, caption=False, format="svg", **looks)
    assert figure.axes[0].get_ylabel() == "amount" and (tmp_path / "a.csv").exists()


def test_commands_and_job_keys(cli):
    Path("job.yaml").write_text(JOB)
    cli("sweep", "job.yaml")
    assert fj.load("a.h5").samples[1, 0, 0] == pytest.approx(AT_TWO, rel=1e-6) and Path("a.png").exists()
    assert "axis k" in cli("info", "a.h5", "at.k=1") and "equations" in cli("info", "a.h5", "--job")
    cli("plot", "a.h5", "-o", "b.png")
    cli("plot", "a.h5", "--output", "b.pdf", "title=Other")
    cli("export", "a.h5", "a.csv")
    quiet = ["job.yaml", "plot=false", "overwrite=true"]
    cli("sweep", *quiet, "-m", "params.kick=1,2")
    cli("sweep", *quiet, "--multirun", "params.kick=3,4")
    for index in (0, 1):
        cli("sweep", *quiet, "output=c.h5", "shard.count=2", f"shard.index={index}")
    cli("merge", "c.h5", "overwrite=true")
    cli("figures", "job.yaml", "output=out", "points=2", "format=svg")
    made = "b.png b.pdf a.csv a_params.kick=2.h5 a_params.kick=4.h5 c.h5 out/job.svg out/job_other.h5"
    assert all(Path(name).exists() for name in made.split())
    assert "stable node" in cli("stability", "job.yaml", "order=0.9", "params.k=2", "box.y=[-2,2]", "plot=false")
    assert all(name in cli("list") for name in ("fig13", "rahman/fig8", "examples/regime_map", "local, slurm_cpu"))


@pytest.mark.parametrize(
    "words",
    [
        "solver=exact",
        "solver=stiff",
        "solver=textbook",
        "sampler=stroboscopic",
        "sampler=poincare sampler.variable=y sampler.level=1 sampler.direction=down sampler.transient=1 sampler.keep=3",
        "sampler=extrema sampler.variable=y sampler.which=max sampler.duration=3",
        "sampler=trajectory sampler.every=0.5",
    ],
)
def test_presets_and_sampler_keys(cli, words):
    Path("job.yaml").write_text(JOB)
    Path("again.yaml").write_text(cli("sweep", "job.yaml", *words.split(), "--cfg", "job"))
    # The output is refused only after every key has been accepted.
    assert "cannot write" in cli("sweep", "again.yaml", "output=again.yaml/a.h5", code=2)


@pytest.mark.parametrize("words", ["--version", "claims -o a.md --help", "claims --output a.md --help"])
def test_flags_that_only_print(cli, words):
    with pytest.raises(SystemExit, match="0"):
        cli(*words.split())
