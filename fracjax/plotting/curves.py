"""Pictures of what is found rather than sampled: branches of equilibria, and of cycles."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fracjax.errors import unknown
from fracjax.plotting import canvas
from fracjax.plotting.canvas import Destination, Legend
from fracjax.plotting.cycle_overlays import overlay_curves, overlay_cycles
from fracjax.plotting.diagram import overlay_branches
from fracjax.plotting.style import INK, LINES, literal, symbol


def _on_rows(draw: Any, ax: Any, heights: list[int], height: float, title: str, caption: str, path: Destination) -> Any:
    """draw(axes, legend), on the user's `ax` or else on a new figure whose rows have these `heights`."""
    legend = Legend()
    if ax is not None:
        draw(axes := canvas.users_axes(ax), legend)
        canvas.finish_users_axes(axes, title, legend, path)
        return ax
    with canvas.new_figure(canvas.COLUMN_WIDTHS[1], height, path) as figure:
        draw(list(np.ravel(figure.subplots(len(heights), sharex=True, height_ratios=heights))), legend)
        canvas.annotate(figure, title, legend, caption)
    return figure


def draw_branches(branches: Any, path: Destination, title: str, ax: Any = None) -> Any:
    """A row of branches for each variable, above the Hopf curve. A model with delays has none."""
    count = len(branches.variables)
    delayed = np.isnan(branches.critical_order[branches.verdict != ""]).any()

    def draw(axes: list[Any], legend: Legend) -> None:
        overlay_branches(branches, dict(enumerate(axes[:count])), legend)
        for row, name in zip(axes, branches.variables, strict=False):
            row.set_ylabel(symbol(name))
        axes[-1].set_xlabel(symbol(branches.axis))
        if len(axes) > count and not delayed:
            _draw_hopf_curve(branches, axes[count], legend)

    caption = "" if delayed else "An equilibrium is stable at orders below its Hopf curve, and unstable above it."
    return _on_rows(draw, ax, [1] * (count if delayed else count + 1), 1.8 * count + 2.2, title, caption, path)


def _draw_hopf_curve(branches: Any, ax: Any, legend: Legend) -> None:
    if np.isfinite(branches.hopf_order).any():
        legend["Hopf curve"], *_ = ax.plot(branches.values, branches.hopf_order, color=LINES[0])
    legend["order 1"] = ax.axhline(1, color="black", linewidth=0.6, linestyle=":")
    ax.set_ylabel("critical order")
    ax.margins(x=0)


def draw_cycles(
    cycles: Any,
    path: Destination,
    title: str = "",
    labels: Mapping[str, str] | None = None,
    variables: Sequence[str] = (),
    ax: Any = None,
) -> Any:
    """A row of branches for each variable, above the largest multiplier; or with two axes, the bifurcation curves."""
    names = [variables] if isinstance(variables, str) else list(variables or cycles.variables[:6])
    for name in names:
        if name not in cycles.variables:
            raise unknown("variables", "variable", name, cycles.variables)
    is_map = len(cycles.axes) == 2

    def label(name: str) -> str:
        return literal(labels[name]) if labels and name in labels else symbol(name)

    def draw(axes: list[Any], legend: Legend) -> None:
        if is_map:
            overlay_curves(cycles, axes[0], cycles.axis, legend)
            for letter, (name, values) in zip("xy", cycles.axes.items(), strict=True):
                axes[0].set(**{f"{letter}label": label(name), f"{letter}lim": (values.min(), values.max())})
            return
        overlay_cycles(cycles, dict(zip(map(cycles.variables.index, names), axes, strict=False)), legend)
        for row, name in zip(axes, names, strict=False):
            row.set_ylabel(label(name))
        axes[-1].set_xlabel(label(cycles.axis))
        if len(axes) > len(names):
            _draw_multipliers(cycles, axes[len(names)])

    heights, height = ([1], 4.4) if is_map else ([*(3 for _ in names), 2], 2.1 * len(names) + 1.8)
    return _on_rows(draw, ax, heights, height, title, _caption(cycles), path)


def _draw_multipliers(cycles: Any, ax: Any) -> None:
    order = np.argsort(cycles.values)
    ax.plot(cycles.values[order], np.abs(cycles.multipliers[order, :, 0]), color=INK, linewidth=0.8)
    ax.axhline(1, color=LINES[7], linewidth=0.6, zorder=1)
    ax.set(ylabel="largest\n|multiplier|", yscale="log" if cycles.found.any() else "linear")
    ax.margins(x=0)
    ax.set_ylim(np.clip(ax.get_ylim(), [1e-2, 1.1], [0.9, 1e2]))  # what matters is where it passes 1


def _caption(cycles: Any) -> str:
    attrs = cycles.attrs
    orders = [] if any(name.startswith("order") for name in cycles.axes) else list(dict.fromkeys(attrs["order"]))
    facts = [f"{symbol(name)}\u00a0=\u00a0{value:g}" for name, value in attrs["params"].items()]
    if orders:
        facts.insert(0, f"order {', '.join(f'{each:g}' for each in orders)}")
    if attrs["memory"] == "restart" and orders != [1]:
        facts.append("memory restarts at impulses")
    settings = f"{literal(attrs['model_name'])}: {', '.join(facts)}. Step\u00a0{attrs['dt']:.6g}."
    return " ".join([settings.removeprefix("custom: "), *(text.partition(". ")[0] + "." for text in cycles.warnings())])
