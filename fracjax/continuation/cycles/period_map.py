"""The map over some periods, with its Jacobian, from the one time loop."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax.codes import Status
from fracjax.compilers.loops import Timing
from fracjax.errors import InputError
from fracjax.models.traced.model import Model
from fracjax.sampling import Stroboscopic
from fracjax.sampling.states import after_impulses
from fracjax.sampling.timed import Clock
from fracjax.solver.lanes import Lanes, slack
from fracjax.solver.march import march
from fracjax.solver.observers import Block, Observer
from fracjax.solver.plan import Plan
from fracjax.solver.tangents import Basis
from fracjax.sweeping.compiled import fused_march, xla_march
from fracjax.sweeping.grid import Scatter
from fracjax.sweeping.machine import Machine
from fracjax.sweeping.planning import make_plan
from fracjax.sweeping.problem import Problem

MOST_HALVINGS = 7  # of the step, that the compiled code allows for
_TILE = 64


class Image(NamedTuple):
    """Of n starts, NaN where the run failed."""

    state: np.ndarray  # (n, d) just after the impulses
    jacobian: np.ndarray  # (n, d, d)
    samples: np.ndarray  # (n, periods, d) as a stroboscope takes them

    @property
    def found(self) -> np.ndarray:
        return np.isfinite(self.state[:, 0])


@dataclass(frozen=True)
class _LastRows(Observer):
    def start(self, lanes: Lanes) -> Array:
        size, width = lanes.initial.shape
        return jnp.full((size * (size + 1), width), jnp.nan)

    def observe(self, seen: Array, block: Block, lanes: Lanes) -> Array:
        is_last = jnp.abs(block.reached - lanes.last) <= 2 * slack(block.reached)
        return jnp.where(is_last, jnp.concatenate([block.end, block.tangents]), seen)


def _once_round(model: Model, plan: Plan, clock: Clock, lanes: Lanes) -> tuple[Array, Array, Array]:
    """From just after the impulses at t = 0 to just after those at the end."""
    assert plan.tangent is not None
    outcome = march(model, plan, (clock, _LastRows()), lanes)
    samples, rows = outcome.seen
    with jax.numpy_rank_promotion("allow"):
        rows = plan.tangent.extend(lambda u: after_impulses(model.impulses, lanes, lanes.last, u))(rows)
    return outcome.status, rows, samples.states


class PeriodMap:
    """`problem` has a stroboscope whose `keep` periods make the map. Its first timed impulse marks the map's start."""

    def __init__(self, problem: Problem, machine: Machine, phase: float) -> None:
        assert isinstance(problem.sampler, Stroboscopic)
        self.problem, self.machine, self.phase, self.periods = problem, machine, phase, problem.sampler.keep
        self.size = len(problem.system.variables)
        self._code: dict[tuple[bool, ...], Any] = {}

    def lanes(self, values: dict[str, np.ndarray], halvings: int = 0) -> Lanes:
        """At these values of the axes."""
        problem = self._at(values, halvings)
        lanes = problem.lanes(np.arange(problem.grid.size))
        turns = lanes.last / lanes.impulse_periods
        if np.abs(turns - np.round(turns)).max() > 1e-9 * turns.max():
            raise InputError(
                f"period: the impulses do not all repeat after {self.periods} period(s). Give a common multiple."
            )
        share: Any = self.phase
        if lanes.phases is not None and not problem.model.rhs.uses_time:  # move t = 0 to an impulse
            origin = lanes.phases[0] * lanes.impulse_periods[0]
            lanes = lanes._replace(phases=_in_unit_interval(lanes.phases - origin / lanes.impulse_periods))
            share -= origin / lanes.spacing
        return lanes._replace(first=_in_unit_interval(share) * lanes.spacing)

    def _at(self, values: dict[str, np.ndarray], halvings: int) -> Problem:
        finer = self.problem.with_step(float(self.problem.method.dt) / 2**halvings)
        return replace(finer, grid=Scatter(values))

    def blank(self, count: int) -> Image:
        shapes = (self.size,), (self.size, self.size), (self.periods, self.size)
        return Image(*(np.full((count, *shape), np.nan) for shape in shapes))

    def __call__(self, lanes: Lanes, states: np.ndarray) -> Image:
        image, size = self.blank(len(states)), self.size
        ordinary = lanes.order == 1
        for kind in np.unique(ordinary, axis=1).T if np.ptp(ordinary.view(np.int8), axis=1).any() else ordinary.T[:1]:
            rows = np.flatnonzero((kind == ordinary.T).all(axis=1))
            some = subset(lanes, rows)._replace(initial=states[rows].T)
            status, end, samples = self._compiled(tuple(kind.tolist()), some)(some)
            ok = status == Status.OK
            image.state[rows[ok]], image.samples[rows[ok]] = end[:size, ok].T, np.moveaxis(samples[..., ok], -1, 0)
            image.jacobian[rows[ok]] = end[size:, ok].reshape(size, size, -1).T
        return image

    def _compiled(self, ordinary: tuple[bool, ...], lanes: Lanes) -> Any:
        """One piece of code serves every step, period and order that the axes hold."""
        if ordinary not in self._code:
            problem, whole = self.problem, self.problem.lanes(np.arange(self.problem.grid.size))
            longest = (2 * whole.last.max()) << MOST_HALVINGS
            example = subset(lanes, np.zeros(1, int))
            order = np.where(np.array(ordinary)[:, None], 1.0, min(whole.order.min(), 0.99))
            plan = make_plan(
                problem, example._replace(order=order, steps=np.array([longest]), last=np.array([longest]))
            )
            timing = plan.timing if problem.locates_events else Timing(ragged=True, equal_steps=False)
            plan = replace(plan, timing=timing, tangent=Basis(0, self.size))
            arguments = problem.model, plan, Clock(self.periods), example, _TILE
            code = fused_march(problem.method.engine, *arguments, on_cpu=self.machine.on_cpu, function=_once_round)
            self._code[ordinary] = (code or xla_march(*arguments, function=_once_round)).on(self.machine.devices[0])
        return self._code[ordinary]


def subset(lanes: Lanes, rows: np.ndarray) -> Lanes:
    return jax.tree.map(lambda each: each[..., rows], lanes)


def _in_unit_interval(share: Any) -> Any:
    """Modulo 1, into (0, 1]."""
    return share - np.ceil(share - 1e-12) + 1
