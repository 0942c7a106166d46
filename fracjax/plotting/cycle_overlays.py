"""Branches of periodic orbits over a diagram, and bifurcation curves over a map."""

from itertools import pairwise
from typing import Any

import numpy as np

from fracjax.errors import InputError
from fracjax.models.angles import as_drawn
from fracjax.plotting.style import LINES, lines
from fracjax.plotting.view import View

_MARKS = {"fold": "s", "flip": "o", "torus": "D", "invasion": "^", "branching": "v"}
_CURVES = {"fold": "#000000", "flip": "#e69f00", "torus": "#7b1fa2", "invasion": "#009e73", "branching": "#663300"}
_JOINED = 0.12  # of the axis: points of one curve on neighbouring lines are closer than this


def matching(view: View) -> Any:
    """The cycles of the view's options, if they belong on it."""
    cycles = view.options.cycles
    if set(cycles.axes) != set(view.axes) or tuple(cycles.variables) != tuple(view.store.header.variables):
        raise InputError(
            f"cycles: they run along {' and '.join(cycles.axes)}, and this panel along {' and '.join(view.axes)}. "
            "Find them for the same model and axes."
        )
    return cycles


def overlay_cycles(cycles: Any, axes: dict[int, Any], legend: dict[str, Any]) -> None:
    """Lay the orbits over the Axes of each variable's column. Unstable ones are dashed."""
    order = np.argsort(cycles.values)
    values, orbit, stable = cycles.values[order], np.sort(cycles.orbit[order], axis=2), cycles.stable[order]
    unstable = cycles.found[order] & ~stable
    # A dashed stretch reaches to its stable neighbours, so that a branch shows no gap.
    reach = unstable | np.pad(unstable[1:], ((0, 1), (0, 0))) | np.pad(unstable[:-1], ((1, 0), (0, 0)))
    for column, ax in axes.items():
        wraps = cycles.variables[column] in cycles.attrs["angles"]
        for text, chosen, style, colour in (("unstable", reach, "--", LINES[1]), ("stable", stable, "-", LINES[2])):
            states = _shown(np.where(chosen[..., None], orbit[..., column], np.nan), wraps).reshape(len(values), -1)
            if np.isfinite(states).any():
                marker = "." if len(values) == 1 else ""
                line, *_ = ax.plot(values, states, style, color=colour, marker=marker, linewidth=1.2, zorder=2.5)
                legend[f"{text} cycle of period {cycles.period}"] = line
        for each in cycles.bifurcations:
            state = _shown(each.state[None, column], wraps)
            (legend[each.kind],) = ax.plot(
                each.value, state, _MARKS[each.kind], color="black", markerfacecolor="white", markersize=4.5, zorder=3
            )


def _shown(states: np.ndarray, is_angle: bool) -> np.ndarray:
    """The pen lifts where an angle wraps round."""
    if not is_angle:
        return states
    states = as_drawn(states)
    return np.where(np.abs(np.diff(states, axis=0, prepend=states[:1])) > np.pi, np.nan, states)


def overlay_curves(cycles: Any, ax: Any, across: str, legend: dict[str, Any]) -> None:
    """Join each bifurcation to its like on the next line, if each is the other's nearest. `across` is the x axis."""
    (axis, values), (other, held) = cycles.axes.items()
    for kind, colour in _CURVES.items():
        found = [each for each in cycles.bifurcations if each.kind == kind]
        rows = [(at, np.array([each.value for each in found if each.at[other] == at])) for at in np.sort(held)]
        path = [point for each in found for point in ((each.value, each.at[other]), (np.nan, np.nan))]
        for (low, below), (high, above) in pairwise(rows):
            gaps = np.abs(below[:, None] - above)
            near = gaps <= np.minimum(gaps.min(axis=0, initial=np.inf), gaps.min(axis=1, initial=np.inf)[:, None])
            for i, j in np.argwhere(near & (gaps < _JOINED * np.ptp(values))):
                path += [(below[i], low), (above[j], high), (np.nan, np.nan)]
        if path:
            x, y = np.array(path).T[:: 1 if axis == across else -1]
            ax.plot(x, y, color=colour, linewidth=1.3, marker=".", markersize=1.5, scalex=False, scaley=False)
            legend[f"{kind} of period {cycles.period}"] = lines.Line2D([], [], color=colour, linewidth=1.3)
