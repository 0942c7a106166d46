"""Gives models to fracjax, through its public names only."""

import re
import warnings
from dataclasses import dataclass, field, replace

import jax.numpy as jnp
import numpy as np
import yaml

import fracjax as fj

KEEP = 400
# Short runs are meant to be unsettled, and some have no impulse. A change of units may add an unused parameter.
HARMLESS = re.compile("so adams is used|points are unsettled|met no event in the window|no equation uses clock")
JNP = {name: getattr(jnp, name) for name in ("sin", "cos", "tanh", "exp", "sign", "floor", "mod", "pi")}
JNP["heaviside"] = lambda x: jnp.where(x >= 0, 1.0, 0.0)


@dataclass(frozen=True)
class Answer:
    t: np.ndarray = None
    u: np.ndarray = None
    event_t: np.ndarray = None
    event_u: np.ndarray = None
    status: str = "OK"
    failed_at: float = np.nan
    warnings: list = field(default_factory=list)
    refusal: str = ""
    crash: str = ""


OPTIONS = {}  # of every run: scripts/test-generated may name a scheme


def system(model):
    return _in_python(model) if model.way == "python" else fj.models.from_text(**model.block())


def _in_python(model):
    variables, delays = list(model.equations), model.delays

    def lagged(found):
        return f"_lagged[{delays.index(found[2])}][{variables.index(found[1])}]"

    def value(formula, p, u=(), **names):
        formula = re.sub(rf"\b({'|'.join(variables)})\(t - ([^()]+)\)", lagged, str(formula))
        return eval(formula, JNP | dict(p) | {name: u[k] for k, name in enumerate(variables[: len(u)])} | names)

    def rhs(t, u, p, lagged=None):
        return [value(formula, p, u, t=t, _lagged=lagged) for formula in model.equations.values()]

    def impulse(each):
        def jump(u, p):
            return [value(each["jump"].get(name, name), p, u) for name in variables]

        if "when" in each:
            return fj.Impulse(jump, when=lambda u, p: value(each["when"], p, u), direction=each["direction"])
        return fj.Impulse(jump, each["period"], phase=each["phase"])

    past = {name: lambda t, p, formula=formula: value(formula, p, t=t) for name, formula in model.past.items()}
    impulses = [impulse(each) for each in model.impulses]
    start = [model.initial[name] for name in variables]
    return fj.System(rhs, variables, start, model.params, impulses or None, delays=delays, past=past or None)


def _options(model):
    return {"order": model.order, "dt": model.dt, "memory": model.memory} | OPTIONS


def sweep(models, sampler, **options):
    """One sweep over all that differs between the models. Returns it, and where each model is in it."""
    first = models[0]
    numbers = [model.params | {f"initial.{x}": value for x, value in model.initial.items()} for model in models]
    axes = {name: sorted({each[name] for each in numbers}) for name in numbers[0]}
    axes = {name: values for name, values in axes.items() if len(values) > 1}
    # One width of tile, since each width compiles anew.
    options |= {"engine": "xla" if first.way == "xla" else "auto", "workers": 1, "tile": 4, "progress": False}
    result = fj.sweep(system(first), axes or None, sampler=sampler, **_options(first), **options)
    return result, [tuple(values.index(each[name]) for name, values in axes.items()) for each in numbers]


def _swept(models):
    first = models[0]
    samplers = [fj.Trajectory(first.horizon, first.every)] + [fj.AtImpulses(0, first.horizon, KEEP)] * bool(
        first.impulses
    )
    results = [sweep(models, sampler, step_check=first.way == "checked") for sampler in samplers]
    (path, points), (events, _) = results[0], results[-1]
    answers = []
    for at in points:
        worst = path if path.status[at] else events
        kept = np.isfinite(events.time[at]) & bool(first.impulses)
        answers.append(
            Answer(
                *(path.time[at], path.samples[at], events.time[at][kept], events.samples[at][kept]),
                status=fj.Status(int(worst.status[at])).name,
                failed_at=float(worst.failed_at[at]),
            )
        )
    return answers


def _solved(model):
    one = fj.solve(system(model), t_end=model.horizon, **_options(model))
    kept, jumps = one.t <= model.horizon, np.asarray(one.jump_index, int)
    failed_at = np.nan if one.failed_at is None else float(one.failed_at)
    return Answer(one.t[kept], one.u[kept], one.t[jumps], one.u[jumps], fj.Status(int(one.status)).name, failed_at)


def spectra(models, **options):
    """All the exponents of each, or None where fracjax gave up or had a doubt."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result, points = sweep(models, fj.Trajectory(models[0].horizon, models[0].every), spectrum=True, **options)
    if _doubts(caught) and len(models) > 1:
        return [spectra([model])[0] for model in models]
    return [None if result.status[at] or _doubts(caught) else result.spectrum[at] for at in points]


def _doubts(caught):
    said = [str(each.message) for each in caught if issubclass(each.category, fj.FracjaxWarning)]
    return [message for message in said if not HARMLESS.search(message)]


def answers(models):
    """An Answer for each. A warning or a refusal is traced to its own points by solving each alone."""
    if models[0].way == "solve" and len(models) > 1:
        return [answers([model])[0] for model in models]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = [_solved(models[0])] if models[0].way == "solve" else _swept(models)
        except fj.InputError as error:
            found = [Answer(refusal=str(error))]
        except Exception as error:  # reported as a disagreement, with its job
            found = [Answer(crash=repr(error))]
    said = _doubts(caught)
    if len(models) == 1:
        return [replace(found[0], warnings=said)]
    if found[0].crash:
        return found * len(models)
    return [answers([model])[0] for model in models] if said or found[0].refusal else found


def job(model, kind, **keys):
    """The text of a job file that solves this model with that sampler."""
    sampler = {"kind": kind, "duration": model.horizon} | (
        {"keep": KEEP} if kind == "impulses" else {"every": model.every}
    )
    solver = {"dt": model.dt, "memory": model.memory} | OPTIONS | ({"engine": "xla"} if model.way == "xla" else {})
    order = list(model.order) if isinstance(model.order, tuple) else model.order
    keys = {"model": model.block(), "order": order, "sampler": sampler, "solver": solver} | keys
    return yaml.safe_dump(keys, sort_keys=False, default_flow_style=None, width=120)
