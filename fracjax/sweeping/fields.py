"""From what the loop saw to what is stored for each point."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from fracjax.analysis.regime import Orbits, classify, died_out, resting_state
from fracjax.codes import Regime, Status
from fracjax.sampling import Trajectory
from fracjax.sampling.monitors import Growth
from fracjax.solver.march import Outcome
from fracjax.solver.plan import Lanes
from fracjax.storage.schema import FIELDS
from fracjax.sweeping.problem import Problem


def field_names(problem: Problem) -> tuple[str, ...]:
    """The fields that this problem's result has."""
    optional = {
        "events": not problem.sampler.timed,
        "lyapunov": problem.renormalise is not None,
        "after_jump": isinstance(problem.sampler, Trajectory) and problem.model.jump is not None,
    }
    return tuple(name for name in FIELDS if optional.get(name, True))


def point_fields(problem: Problem, lanes: Lanes, outcomes: list[Outcome]) -> dict[str, np.ndarray]:
    """The fields of the points in `lanes`, from the outcomes of their tiles."""

    def joined(pick: Callable[[Outcome], Any]) -> np.ndarray:
        return np.concatenate([pick(outcome) for outcome in outcomes])[: len(lanes.step)]

    status, nodes = joined(lambda each: each.status), joined(lambda each: each.seen[0][0].nodes)
    nodes = np.where(nodes <= joined(lambda each: each.last_sound)[:, None], nodes, np.nan)
    ok = status == Status.OK
    exponent = np.full(len(ok), np.nan)
    if problem.renormalise is not None:
        exponent[ok] = joined(lambda each: Growth.exponent(each.seen[2]))[ok]
    fields = {
        "samples": np.where(np.isnan(nodes)[..., None], np.nan, joined(lambda each: each.seen[0][0].states)),
        "time": nodes * lanes.step[:, None],
        "status": status,
        "failed_at": joined(lambda each: each.failed_node) * lanes.step,
        "step": lanes.step,
        "period": np.zeros(len(ok), int),
        "regime": np.full(len(ok), Regime.FAILED),
        "extinct": np.zeros(lanes.initial.T.shape, bool),
        "events": np.where(ok, joined(lambda each: each.seen[0][0].met), np.isfinite(nodes).sum(axis=1)),
        "lyapunov": exponent,
    }
    if ok.any():
        with np.errstate(all="ignore"):
            envelope = joined(
                lambda each: np.moveaxis(np.concatenate([*each.seen[1][:2], each.seen[1][2][None]]), -1, 0)
            )
            _analyse(problem, lanes, fields, envelope, np.flatnonzero(ok))
    names = field_names(problem)
    if "after_jump" in names:
        fields["after_jump"] = _after_jumps(problem, lanes, fields["samples"], nodes)
    return {name: fields[name].astype(FIELDS[name].dtype, copy=False) for name in names}


def _analyse(
    problem: Problem, lanes: Lanes, fields: dict[str, np.ndarray], envelope: np.ndarray, rows: np.ndarray
) -> None:
    seen = np.moveaxis(envelope[rows], 1, 0)
    orbits = Orbits(
        fields["samples"][rows],
        fields["time"][rows],
        seen[:2],
        seen[2:4],
        seen[4],
        (np.stack([lanes.window, lanes.last]) * lanes.step)[:, rows],
        lanes.initial.T[rows],
        lanes.order.T[rows],
        {name: values[rows] for name, values in lanes.params.items()},
        fields["lyapunov"][rows],
    )
    full_memory = problem.method.memory == "full" or problem.model.jump is None
    rest = resting_state(orbits, problem.model, fields["events"][rows] == 0)
    if problem.system.nonnegative:
        fields["extinct"][rows] = died_out(orbits, rest, full_memory)
    fields["period"][rows], fields["regime"][rows] = classify(
        orbits, rest, fields["extinct"][rows], full_memory, problem.sampler.samples_per_cycle
    )
    if not problem.sampler.timed:  # an orbit at rest has no events but rounding noise, so it shows as its equilibrium
        resting = np.isfinite(rest).all(axis=1)
        fields["samples"][rows[resting]] = rest[resting, None]
        fields["time"][rows[resting]] = orbits.window[1, resting, None]
        fields["events"][rows[resting]] = 0


def _after_jumps(problem: Problem, lanes: Lanes, samples: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """For each sample that a jump follows, the first state known after that jump; NaN for the others."""
    assert problem.model.jump is not None
    periods = np.maximum(np.ceil(nodes / lanes.steps[:, None]), 1)
    point, sample = np.nonzero(periods[:, 1:] > periods[:, :-1])
    after = np.full_like(samples, np.nan)
    with jax.enable_x64(True):
        params = {name: values[point] for name, values in lanes.params.items()}
        jumped = np.asarray(problem.model.jump(np.zeros(len(point)), samples[point, sample].T, params)).T
    on_jump = nodes[point, sample] == periods[point, sample] * lanes.steps[point]
    after[point, sample] = np.where(on_jump[:, None], jumped, samples[point, sample + 1])
    return after
