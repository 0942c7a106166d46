"""Branches and their bifurcations over a diagram, and bifurcation curves over a map."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from fracjax.errors import InputError
from fracjax.models.angles import as_drawn
from fracjax.plotting.style import LINES, lines, patheffects
from fracjax.plotting.view import View

_STYLES = {"stable": ("-", LINES[2]), "unstable": ("--", LINES[1]), "undecided": (":", LINES[7])}
_KINDS = {  # the mark, and the colour of its curve
    "fold": ("s", "#000000"),
    "hopf": ("o", "#c1272d"),
    "branching": ("v", "#0072b2"),
    "flip": ("*", "#e69f00"),
    "torus": ("D", "#7b1fa2"),
    "invasion": ("^", "#009e73"),
    "border": ("X", "#663300"),
    "infinite period": ("P", ""),
    "cusp": ("^", ""),
    "bogdanov-takens": ("o", ""),
}
_NAMES = {"hopf": "Hopf", "bogdanov-takens": "Bogdanov-Takens"}
_JOINED = 0.12  # of the axis: points of one curve on neighbouring lines are closer than this
_MOST_LABELS = 10
Stretch = tuple[str, int, np.ndarray, np.ndarray]  # a verdict, a branch, values (n,), and states (n, samples, variable)


def matching(view: View, option: str) -> Any:
    """What an option of the view holds, if it belongs on it."""
    found = getattr(view.options, option)
    axes = list(found.axes) if hasattr(found, "axes") else [found.axis]
    if set(axes) != set(view.axes) or tuple(found.variables) != tuple(view.store.header.variables):
        raise InputError(
            f"{option}: they run along {' and '.join(axes)}, and this panel along {' and '.join(view.axes)}. "
            "Find them for the same model and axes."
        )
    return found


def overlay_branches(branches: Any, axes: Mapping[int, Any], legend: dict[str, Any]) -> None:
    """Lay the equilibria over the Axes of each variable's column."""
    stretches = [line[:4] for line in branches.lines] or _from_grid(
        branches.values, branches.verdict, branches.state[:, :, None]
    )
    _overlay(branches, stretches, branches.bifurcations, axes, legend, "equilibrium", 1.5)


def overlay_cycles(cycles: Any, axes: Mapping[int, Any], legend: dict[str, Any]) -> None:
    verdict = np.where(cycles.found, np.where(cycles.stable, "stable", "unstable"), "")
    stretches = [line[:4] for line in cycles.lines] or _from_grid(cycles.values, verdict, cycles.orbit)
    is_plain = cycles.attrs.get("timer") == "free" and cycles.period == 1
    noun = "cycle" if is_plain else f"cycle of period {cycles.period}"
    near = 1e-4 * np.ptp(cycles.values)
    ends = [end for end in cycles.ends if not any(abs(each.value - end.value) < near for each in cycles.bifurcations)]
    _overlay(cycles, stretches, [*cycles.bifurcations, *ends], axes, legend, noun, 2.5)


def _from_grid(values: np.ndarray, verdict: np.ndarray, states: np.ndarray) -> list[Stretch]:
    """For a result that was stored without lines."""
    order = np.argsort(values)
    return [
        (
            word,
            branch,
            values[order],
            np.where((verdict[order, branch] == word)[:, None, None], states[order, branch], np.nan),
        )
        for branch in range(verdict.shape[1])
        for word in _STYLES
        if (verdict[:, branch] == word).any()
    ]


def _overlay(
    found: Any,
    stretches: Sequence[Stretch],
    marks: Sequence[Any],
    axes: Mapping[int, Any],
    legend: dict[str, Any],
    noun: str,
    layer: float,
) -> None:
    keys: dict[str, Any] = {}
    for column, ax in axes.items():
        if column >= len(found.variables):
            continue
        is_angle = found.variables[column] in found.attrs.get("angles", ())
        seen, view = ax.dataLim.intervaly.copy(), None if is_angle else _in_view(stretches, marks, column)
        for verdict, _, values, states in sorted(stretches, key=lambda each: each[0] == "stable"):
            shown = _shown(np.sort(as_drawn(states[..., column]) if is_angle else states[..., column]), is_angle)
            (style, colour), marker = _STYLES[verdict], "." if not np.ptp(values) else ""
            keys[verdict], *_ = ax.plot(values, shown, style, color=colour, marker=marker, linewidth=1.3, zorder=layer)
        if view:
            ax.set_ylim(min(view[0], seen[0]), max(view[1], seen[1]))
        heights = np.array([_height(each, stretches, column, found.attrs.get("timer") == "free") for each in marks])
        _mark(ax, marks, np.array([each.value for each in marks]), as_drawn(heights) if is_angle else heights, keys)
    legend |= {f"{verdict} {noun}": keys.pop(verdict) for verdict in _STYLES if verdict in keys} | keys


def _in_view(stretches: Sequence[Stretch], marks: Sequence[Any], column: int) -> tuple[float, float] | None:
    """A branch that runs off to infinity at one value would flatten all the rest, so it leaves the picture."""
    states = np.concatenate([np.zeros(0), *(each[3][..., column].ravel() for each in stretches)])
    widths = [np.abs(np.diff(values, prepend=values[0])).repeat(own.shape[1]) for *_, values, own in stretches]
    weights = np.concatenate([np.zeros(0), *widths]) * np.isfinite(states)
    if not weights.any():
        return None
    usual = np.quantile(states[weights > 0], [0.03, 0.97], weights=weights[weights > 0], method="inverted_cdf")
    usual = np.r_[usual, [each.state[column] for each in marks]]
    room, low, high = 0.3 * np.ptp(usual), np.nanmin(states), np.nanmax(states)
    if not 0 < 50 * room < high - low:
        return None
    return max(usual.min() - room, low - room / 5), min(usual.max() + room, high + room / 5)


def _shown(states: np.ndarray, is_angle: bool) -> np.ndarray:
    """The pen lifts where an angle wraps round, a sample is gained or lost, or an impulse passes the stroboscope."""
    count, steps = np.isfinite(states).sum(axis=1, keepdims=True), np.abs(np.diff(states, axis=0, prepend=states[:1]))
    lifts = (np.diff(count, axis=0, prepend=count[:1]) != 0) & (np.roll(count, 1, axis=0) > 0)
    beside = np.pad(steps, ((2, 2), (0, 0)), "reflect") if len(steps) > 2 else np.full((len(steps) + 4, 1), np.inf)
    jumps = steps > 30 * np.maximum.reduce([beside[at : at + len(steps)] for at in (0, 1, 3, 4)])
    return np.where(lifts | (jumps & (steps > 1e-3 * np.abs(states))) | (is_angle & (steps > np.pi)), np.nan, states)


def _height(mark: Any, stretches: Sequence[Stretch], column: int, is_free: bool) -> float:
    """The lines of a free cycle need not pass through its one state, so its mark goes on the nearest."""
    own = [each for each in stretches if is_free and each[1] == mark.branch]
    if not own:
        return mark.state[column]
    *_, values, states = min(own, key=lambda each: np.abs(each[2] - mark.value).min())
    return np.fmax.reduce(states[np.abs(values - mark.value).argmin(), :, column])


def _mark(ax: Any, marks: Sequence[Any], x: np.ndarray, y: np.ndarray, legend: dict[str, Any]) -> None:
    """Marks that are close together share one label. Of many, only those that bound stability have one."""
    for each, *place in zip(marks, x, y, strict=True):
        text = _NAMES.get(each.kind, each.kind) + (f" ({each.label.rstrip('0123456789')})" if each.label else "")
        (legend[text],) = ax.plot(
            *place, _KINDS[each.kind][0], color="black", markerfacecolor="white", markersize=4.5, zorder=3
        )
    named = np.array([len(marks) <= _MOST_LABELS or 0 in (each.growing or (0,)) for each in marks], bool)
    if not 0 < named.sum() <= 2 * _MOST_LABELS:
        return
    width, height = (abs(ends[1] - ends[0]) or 1.0 for ends in (ax.get_xlim(), ax.get_ylim()))
    left = np.flatnonzero(named)[np.argsort(x[named], kind="stable")]
    while left.size:
        near = (np.abs(x[left] - x[left[0]]) < 0.06 * width) & (np.abs(y[left] - y[left[0]]) < 0.1 * height)
        labels = list(dict.fromkeys(marks[row].label for row in left[near]))
        text = ", ".join(labels if len(labels) < 3 else [labels[0], "…"])
        is_right, is_top = _crowded_sides(ax, x[left[0]], y[left[0]])
        offset = -4 if is_right else 4, -5 if is_top else 4
        align = {"ha": "right" if is_right else "left", "va": "top" if is_top else "bottom"}
        halo = [patheffects.withStroke(linewidth=1.5, foreground="white")]
        ax.annotate(
            text,
            (x[left[0]], y[left[0]]),
            offset,
            textcoords="offset points",
            fontsize=7.5,
            zorder=2.9,
            path_effects=halo,
            **align,
        )
        left = left[~near]


def _crowded_sides(ax: Any, x: float, y: float) -> tuple[bool, bool]:
    """Whether a label should go to the left, and below: into the corner that has the fewest lines, inside the frame."""
    low, span = np.array([ax.get_xlim(), ax.get_ylim()]).T[0], np.diff([ax.get_xlim(), ax.get_ylim()]).ravel()
    drawn = np.concatenate(
        [line.get_xydata() for line in ax.lines if line.get_linestyle() != "None"] + [np.zeros((0, 2))]
    )
    away, place = (drawn - (x, y)) / span, ((x, y) - low) / span

    def cost(sides: tuple[bool, bool]) -> float:
        heading = np.where(sides, -1, 1)
        is_outside = (np.abs(place + 0.1 * heading - 0.5) > 0.5).sum()
        return 1e9 * is_outside + ((away * heading > 0.005) & (away * heading < 0.08)).all(axis=1).sum()

    return min([(False, False), (True, False), (False, True), (True, True)], key=cost)


def overlay_curves(found: Any, ax: Any, names: Sequence[str], legend: dict[str, Any]) -> None:
    """`names` are those of the x and the y axis: the result's own axes, or variables."""
    if not hasattr(found, "curves"):
        return _overlay_located(found, ax, names[0], legend)
    columns = [[*found.axes, *found.variables].index(name) for name in names]
    for curve in found.curves:
        whose = f" of period {found.attrs['period']}" if found.attrs["of"] == "cycles" else ""
        x, y = np.c_[curve.points, curve.states][:, columns].T
        text, colour, bounds = _NAMES.get(curve.kind, curve.kind) + whose, _KINDS[curve.kind][1], curve.bounds_stability
        if bounds.any():
            edge = [patheffects.withStroke(linewidth=2.4, foreground="white")]  # so that it shows on any regime
            (legend[text],) = ax.plot(x, np.where(bounds, y, np.nan), color=colour, linewidth=1.4, path_effects=edge)
        if (~bounds).sum() > 2:
            shown = np.where(~bounds | np.r_[False, ~bounds[:-1]] | np.r_[~bounds[1:], False], y, np.nan)
            (legend[f"{text}, already unstable"],) = ax.plot(
                x, shown, "--", color=colour, linewidth=0.8, zorder=1.9, gapcolor="white"
            )
    places = np.reshape([np.r_[each.value, each.state][columns] for each in found.bifurcations], (-1, 2))
    _mark(ax, found.bifurcations, places[:, 0], places[:, 1], legend)


def _overlay_located(cycles: Any, ax: Any, across: str, legend: dict[str, Any]) -> None:
    """Of cycles with two axes: join each bifurcation to its like on the next line, if each is the other's nearest."""
    (axis, values), (other, held) = cycles.axes.items()
    for kind, (_, colour) in _KINDS.items():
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
