"""The marks and labels of bifurcations."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from fracjax.plotting.style import patheffects

KINDS = {  # the mark, and the colour of its curve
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
NAMES = {"hopf": "Hopf", "bogdanov-takens": "Bogdanov-Takens"}
_MOST_LABELS = 10
_FONT, _GAP = 7.5, 4.0  # points
_USUAL, _SMALL = {"markersize": 4.5, "zorder": 3}, {"markersize": 2, "markeredgewidth": 0.4, "zorder": 2.9}


def mark(ax: Any, marks: Sequence[Any], x: np.ndarray, y: np.ndarray, legend: dict[str, Any]) -> None:
    """Of many marks, only those that bound stability have labels. Of very many, the others are small."""
    named = np.array([len(marks) <= _MOST_LABELS or 0 in (each.growing or (0,)) for each in marks], bool)
    for each, is_named, *place in zip(marks, named, x, y, strict=True):
        text = NAMES.get(each.kind, each.kind) + (f" ({each.label.rstrip('0123456789')})" if each.label else "")
        look = _SMALL if not is_named and len(marks) > 3 * _MOST_LABELS else _USUAL
        (line,) = ax.plot(*place, KINDS[each.kind][0], color="black", markerfacecolor="white", **look)
        legend[text] = legend.get(text, line) if look is _SMALL else line
    if named.any():
        _label(ax, [each.label for each, own in zip(marks, named, strict=True) if own], np.c_[x, y][named])


def _label(ax: Any, labels: list[str], places: np.ndarray) -> None:
    """Marks that are close together share a label. It goes in the corner that hides least. Lengths are in points."""
    frame = np.abs(ax.get_position().size * ax.figure.bbox.size * 72 / ax.figure.dpi)
    ax.get_ylim()  # this settles any pending autoscale

    def on_page(data: np.ndarray) -> np.ndarray:
        return (ax.transData - ax.transAxes).transform(data) * frame

    drawn = [on_page(line.get_xydata()) for line in ax.lines]
    curves, marks = (np.concatenate([places[:0], *(e for e in drawn if (len(e) > 1) == k)]) for k in (True, False))
    at, left, boxes = on_page(places), np.argsort(places[:, 0], kind="stable"), list[np.ndarray]()

    def box(first: int, text: str, sides: tuple[int, ...]) -> np.ndarray:
        """(2, 2) its lower and upper corners."""
        rows = text.splitlines()
        reach = _GAP + _FONT * np.array([[0, 0], [0.58 * max(map(len, rows)), 1.2 * len(rows)]])
        return np.sort(at[first] + reach * sides, axis=0)

    def cost(corners: np.ndarray) -> float:
        hidden = [((corners[0] - 2 < each) & (each < corners[1] + 2)).all(axis=1).sum() for each in (curves, marks)]
        overlaps = sum(((corners[0] < other[1] + 3) & (other[0] - 3 < corners[1])).all() for other in boxes)
        return 1e9 * overlaps + 1e6 * ((corners[0] < 0) | (corners[1] > frame)).sum() + 1e3 * hidden[1] + hidden[0]

    while left.size:
        near = (np.abs(at[left] - at[left[0]]) < (20, 12)).all(axis=1)
        near[0] = True  # even if it has no place
        shared = list(dict.fromkeys(labels[row] for row in left[near]))
        shared = shared if len(shared) <= 6 else [*shared[:5], "…"]
        text = ",\n".join(", ".join(shared[k : k + 3]) for k in range(0, len(shared), 3))
        corners = {sides: box(left[0], text, sides) for sides in product((1, -1), repeat=2)}
        across, up = min(corners, key=lambda sides: cost(corners[sides]))
        boxes.append(corners[across, up])
        look: dict[str, Any] = {
            "ha": "left" if across > 0 else "right",
            "va": "bottom" if up > 0 else "top",
            "fontsize": _FONT,
        }
        look |= {"zorder": 3.1, "path_effects": [patheffects.withStroke(linewidth=1.5, foreground="white")]}
        ax.annotate(text, tuple(places[left[0]]), (across * _GAP, up * _GAP), textcoords="offset points", **look)
        left = left[~near]
