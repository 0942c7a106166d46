"""Variables that only keep count, such as clocks and running totals. They have no say in a verdict."""

import numpy as np

from fracjax.compilers.engines import OnHost
from fracjax.models.traced.functions import applied
from fracjax.models.traced.model import Model
from fracjax.verdicts.evidence import Orbits

_PROBED_AT_ONCE = 2**21  # numbers


def bystanders(orbits: Orbits, model: Model, on_host: OnHost) -> np.ndarray:
    """(n, d) the variables that only keep count: no equation reads them, and theirs does not read the time.

    This moves each variable and looks at the values of f, since a derivative would not see through a step function.
    """
    count, size = orbits.final.shape
    passive = np.tile(~orbits.angles, (count, 1))
    low, high = np.minimum(orbits.low.min(axis=0), orbits.final), np.maximum(orbits.high.max(axis=0), orbits.final)
    beyond = orbits.final + 0.37 * np.maximum(orbits.travel, np.abs(orbits.final)) + (orbits.travel == 0)
    for base, moved in ((orbits.final, beyond), (high, low), (orbits.initial, high), (low, orbits.initial)):
        points, variables = np.nonzero(passive)
        for at in range(0, len(points), batch := max(1, _PROBED_AT_ONCE // size)):
            rows, columns = points[at : at + batch], variables[at : at + batch]
            passive[rows, columns] = _unread(orbits, model, on_host, rows, columns, base[rows], moved[rows, columns])
    if passive.any() and model.rhs.uses_time:
        now = orbits.at_end(np.arange(count), orbits.final)
        rates = [on_host(applied, (model.rhs,), now._replace(t=share * now.t)).T for share in (1.0, 0.83, 0.61)]
        passive &= (rates[0] == rates[1]) & (rates[0] == rates[2])
    return passive


def _unread(
    orbits: Orbits,
    model: Model,
    on_host: OnHost,
    rows: np.ndarray,
    columns: np.ndarray,
    base: np.ndarray,
    to: np.ndarray,
) -> np.ndarray:
    """Whether moving one variable of each base state leaves f, the thresholds and what a jump adds, as they were."""
    moved = np.where(np.arange(base.shape[1]) == columns[:, None], to[:, None], base)
    both = orbits.at_end(np.tile(rows, 2), np.concatenate([base, moved]))
    # Each delayed state is a different multiple, so that x(t - τ) - x does not cancel.
    lagged = both._replace(u=np.concatenate([(1 + 0.1 * k) * both.u for k in range(model.delays + 1)]))
    readings = [
        on_host(applied, (model.flow,), lagged),
        *(on_host(applied, (when,), both) for when in model.thresholds),
    ]
    unread = np.equal(*np.split(np.concatenate(readings), 2, axis=1)).all(axis=0)
    if model.jump is not None and unread.any():
        before, after = np.split(on_host(applied, (model.jump,), both) - both.u, 2, axis=1)
        unread &= (np.abs(before - after) <= 1e-12 * (np.abs(base) + np.abs(moved)).T).all(axis=0)
    return unread
