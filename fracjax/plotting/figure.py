"""Whole figures: panels side by side, with a legend and a caption that states how they were made."""

import dataclasses
import json
import math
import os
import string
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image  # Matplotlib's own dependency

from fracjax.errors import InputError, unknown
from fracjax.plotting.cycles import overlay_curves, overlay_cycles
from fracjax.plotting.diagram import overlay_branches
from fracjax.plotting.orbits import is_spatial
from fracjax.plotting.panels import FORMATS, KINDS, views_of
from fracjax.plotting.style import DPI, INK, LINES, RC, literal, symbol
from fracjax.plotting.view import Options, View
from fracjax.storage.atomic import replacing
from fracjax.storage.schema import Header, MemoryStore, Store

Destination = str | os.PathLike[str] | None
_COLUMN_WIDTHS = {1: 6.4, 2: 4.6, 3: 3.9, 4: 3.3}  # inches


def draw_result(store: Store, path: Destination, **given: Any) -> Figure:
    """The picture of one result. `given` holds fields of Options."""
    known = [each.name for each in dataclasses.fields(Options)]
    for name, value in given.items():
        if name not in known:
            raise unknown("plot", "option", name, known)
        if name in ("kind", "variables", "log") and isinstance(value, str):
            given[name] = [value]
    for name in ("branches", "cycles"):
        if given.get(name) is True:
            raise InputError(f"{name}: pass what fracjax.{name}(...) returns. A picture never solves.")
    options = Options(**given)
    return draw_views(views_of(store, options), path, options.title)


def draw_solution(solution: Any, path: Destination, kind: str, **given: Any) -> Figure:
    """The picture of what `solve` returned."""
    after = np.full(solution.u.shape, np.nan)
    after[solution.jump_index] = solution.after_jump
    arrays = {
        "samples": solution.u,
        "time": solution.t,
        "after_jump": after,
        "status": solution.status,
        "failed_at": solution.failed_at,
    }
    attrs = {"job": "{}", "dt": solution.dt, "angles": json.dumps(solution.angles)}
    header = Header({}, solution.variables, len(solution.t), tuple(arrays), attrs)
    return draw_result(
        MemoryStore(header, {name: np.asarray(value)[None] for name, value in arrays.items()}), path, kind=kind, **given
    )


def draw_views(views: Sequence[View], path: Destination, title: str) -> Figure:
    """Panels in even rows. What differs between them goes in their titles, and the rest in the caption."""
    columns = {4: 2, 8: 4}.get(len(views), min(len(views), 3))
    heights = [KINDS[view.kind].heights(view) for view in views]
    facts = [view.facts() for view in views]
    common = {
        key: text
        for key, text in facts[0].items()
        if key.startswith("value") and all(each.get(key) == text for each in facts)
    }
    rows, width, height = (
        math.ceil(len(views) / columns),
        columns * _COLUMN_WIDTHS[columns],
        max(map(sum, heights)) + 0.5,
    )
    with mpl.rc_context(RC):
        figure = _new_figure(width, rows * height, path)
        cells, legend = figure.add_gridspec(rows, columns), dict[str, Any]()
        drawn: list[tuple[View, Any]] = []
        rows_alike: dict[tuple[str, ...], list[Any]] = {}
        for number, view in enumerate(views):
            stack = cells[number].subgridspec(len(heights[number]), 1, height_ratios=heights[number])
            axes = (
                [figure.add_subplot(stack[0], projection="3d")]
                if is_spatial(view)
                else list(np.ravel(stack.subplots(sharex=True)))
            )
            KINDS[view.kind].draw(view, axes, legend)
            drawn += [(view, ax) for ax in axes]
            for ax in axes if view.kind == "diagram" else ():
                rows_alike.setdefault((ax.get_ylabel(), ax.get_yscale(), str(ax.get_xlim())), []).append(ax)
            letter = f"({string.ascii_lowercase[number % 26]}) " if len(views) > 1 else ""
            own = ", ".join(text for key, text in facts[number].items() if key not in common)
            axes[0].set_title(textwrap.fill(letter + own, int(13 * _COLUMN_WIDTHS[columns])), loc="left")
        for alike in rows_alike.values():  # diagrams that are to be compared get one scale
            limits = [ax.get_ylim() for ax in alike]
            for ax in alike:
                ax.set_ylim(np.min(limits), np.max(limits))
        for view, ax in drawn:
            _set_limits(view, ax)
        _annotate(figure, title, legend, _caption(views, list(common.values())) if views[0].options.caption else "")
        return _saved(figure, path)


def draw_branches(branches: Any, path: Destination, title: str) -> Figure:
    """A row of branches for each variable, above the Hopf curve. A model with delays has none."""
    with mpl.rc_context(RC):
        count = len(branches.variables)
        delayed = np.isnan(branches.critical_order[branches.verdict != ""]).any()
        figure = _new_figure(_COLUMN_WIDTHS[1], 1.8 * count + 2.2, path)
        axes, legend = np.ravel(figure.subplots(count + (not delayed), sharex=True)), dict[str, Any]()
        overlay_branches(branches, dict(enumerate(axes[:count])), legend)
        for ax, name in zip(axes, branches.variables, strict=False):
            ax.set_ylabel(symbol(name))
        if delayed:
            axes[-1].set_xlabel(symbol(branches.axis))
            _annotate(figure, title, legend, "")
            return _saved(figure, path)
        if np.isfinite(branches.hopf_order).any():
            legend["Hopf curve"], *_ = axes[-1].plot(branches.values, branches.hopf_order, color=LINES[0])
        legend["order 1"] = axes[-1].axhline(1, color="black", linewidth=0.6, linestyle=":")
        axes[-1].set(xlabel=symbol(branches.axis), ylabel="critical order")
        axes[-1].margins(x=0)
        _annotate(
            figure, title, legend, "An equilibrium is stable at orders below its Hopf curve, and unstable above it."
        )
        return _saved(figure, path)


def draw_cycles(
    cycles: Any,
    path: Destination,
    title: str = "",
    labels: Mapping[str, str] | None = None,
    variables: Sequence[str] = (),
) -> Figure:
    """A row of branches for each variable, above the largest multiplier; or with two axes, the bifurcation curves."""

    def label(name: str) -> str:
        return literal(labels[name]) if labels and name in labels else symbol(name)

    names = [variables] if isinstance(variables, str) else list(variables or cycles.variables[:6])
    for name in names:
        if name not in cycles.variables:
            raise unknown("variables", "variable", name, cycles.variables)
    attrs, legend = cycles.attrs, dict[str, Any]()
    with mpl.rc_context(RC):
        if len(cycles.axes) == 2:
            ax = (figure := _new_figure(_COLUMN_WIDTHS[1], 4.4, path)).subplots()
            overlay_curves(cycles, ax, cycles.axis, legend)
            for letter, (name, values) in zip("xy", cycles.axes.items(), strict=True):
                ax.set(**{f"{letter}label": label(name), f"{letter}lim": (values.min(), values.max())})
        else:
            figure = _new_figure(_COLUMN_WIDTHS[1], 2.1 * len(names) + 1.8, path)
            *rows, ax = figure.subplots(len(names) + 1, sharex=True, height_ratios=[3] * len(names) + [2])
            overlay_cycles(cycles, dict(zip(map(cycles.variables.index, names), rows, strict=True)), legend)
            for row, name in zip(rows, names, strict=True):
                row.set_ylabel(label(name))
            order = np.argsort(cycles.values)
            ax.plot(cycles.values[order], np.abs(cycles.multipliers[order, :, 0]), color=INK, linewidth=0.8)
            ax.axhline(1, color=LINES[7], linewidth=0.6, zorder=1)
            ax.set(
                xlabel=label(cycles.axis),
                ylabel="largest\n|multiplier|",
                yscale="log" if cycles.found.any() else "linear",
            )
            ax.margins(x=0)
            ax.set_ylim(np.clip(ax.get_ylim(), [1e-2, 1.1], [0.9, 1e2]))  # what matters is where it passes 1
        orders = [] if any(name.startswith("order") for name in cycles.axes) else dict.fromkeys(attrs["order"])
        facts = [f"order {', '.join(f'{each:g}' for each in orders)}"] * bool(orders)
        facts += [f"{symbol(name)}\u00a0=\u00a0{value:g}" for name, value in attrs["params"].items()]
        facts += ["memory restarts at impulses"] * (attrs["memory"] == "restart" and list(orders) != [1])
        caption = f"{literal(attrs['model_name'])}: {', '.join(facts)}. Step\u00a0{attrs['dt']:.6g}.".removeprefix(
            "custom: "
        )
        _annotate(
            figure, title, legend, " ".join([caption, *(text.partition(". ")[0] + "." for text in cycles.warnings())])
        )
        return _saved(figure, path)


def _set_limits(view: View, ax: Any) -> None:
    """The user's limits. Otherwise, never zoom in so far that the last digits of a settled orbit look like motion."""
    wanted = {view.label(name): ends for name, ends in view.options.limits.items()}
    for letter in "xyz" if is_spatial(view) else "xy":
        low, high = getattr(ax, f"get_{letter}lim")()
        if (label := getattr(ax, f"get_{letter}label")()) in wanted:
            ax.set(**{f"{letter}lim": wanted[label]})
        elif letter == "y" and view.kind == "diagram" and high - low < 1e-4 * abs(high):
            ax.set_ylim(low - 0.01 * abs(low), high + 0.01 * abs(high))
    for line in ax.lines if wanted else ():
        line.set_clip_on(True)


def _caption(views: Sequence[View], values: list[str]) -> str:
    def distinct(key: str) -> str:
        found = (view.store.header.attrs.get(key) for view in views)
        return ", ".join(
            dict.fromkeys(f"{each:.6g}" if isinstance(each, float) else literal(each) for each in found if each)
        )

    unbroken = [value.replace(" ", "\u00a0") for value in values]
    model = f"{distinct('model_name')}: {', '.join(unbroken)}. ".removeprefix("custom: ") if values else ""
    scheme = f" ({distinct('scheme')})" if distinct("scheme") else ""
    windows: dict[str, list[str]] = {}
    for letter, view in zip(string.ascii_lowercase, views, strict=False):
        windows.setdefault(view.window(), []).append(letter)
    notes = [f"({', '.join(letters)}) " * (len(windows) > 1) + text for text, letters in windows.items()]
    for letter, view in zip(string.ascii_lowercase, views, strict=False):
        check = json.loads(view.store.header.attrs.get("step_check", "{}"))
        if check and not check["passed"]:
            where = f" for ({letter})" if len(views) > 1 else ""
            why = f": {'; '.join(check['reasons'])}" if check.get("reasons") else ""
            notes.append(f"The step check failed{where}{why}.")
    return f"{model}Step\u00a0{distinct('dt')}{scheme}. {' '.join(notes)}"


def _new_figure(width: float, height: float, path: Destination) -> Any:
    if path is not None:
        return Figure((width, height), layout="constrained")
    import matplotlib.pyplot as plt  # only a figure that is to be shown needs a window system

    return plt.figure(figsize=(width, height), layout="constrained")


def _annotate(figure: Any, title: str, legend: dict[str, Any], caption: str) -> None:
    """Add the title, and make room below the panels for the legend and the caption."""
    width, height = figure.get_size_inches()
    widths = [len(text) + 7 for text in legend]
    across = next((n for n in range(len(widths), 1, -1) if sum(map(max, np.array_split(widths, n))) < 14.5 * width), 1)
    lines = textwrap.wrap(caption, int(17 * width))
    below_legend = 0.1 + 0.13 * len(lines)
    footer = below_legend + 0.2 * math.ceil(len(legend) / across) + 0.05
    height += footer + 0.3 * bool(title)
    figure.set_size_inches(width, height)
    figure.get_layout_engine().set(rect=(0.005, footer / height, 0.99, 1 - footer / height))
    figure.text(0.5, 0.06 / height, "\n".join(lines), ha="center", va="bottom", fontsize=7.5)
    if legend:
        figure.legend(
            legend.values(),
            legend,
            loc="lower center",
            bbox_to_anchor=(0.5, below_legend / height),
            ncols=across,
            frameon=False,
            borderaxespad=0,
            borderpad=0,
        )
    if title:
        figure.suptitle(textwrap.fill(literal(title), int(11 * width)), fontsize=11)


def _pixels(figure: Figure) -> Image.Image:
    """Drawn once: `savefig` would draw it a second time to lay it out."""
    dpi, canvas = figure.dpi, figure.canvas
    figure.dpi = DPI
    try:
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    finally:
        figure.set_canvas(canvas)
        figure.dpi = dpi
    return Image.frombuffer("RGBA", size, pixels).convert("RGB")


def _saved(figure: Figure, path: Destination) -> Figure:
    if path is not None:
        path = Path(path).expanduser()
        kind = path.suffix.lower().removeprefix(".")
        if kind not in FORMATS:
            raise InputError(f"plot: cannot write {path.name}. End the name in .png, .pdf or .svg.")
        with replacing(path) as temporary:
            if kind == "png":  # a palette makes a cloud of dots a third of the size
                _pixels(figure).quantize(256, Image.Quantize.MAXCOVERAGE).save(temporary, "png", dpi=(DPI, DPI))
            else:
                figure.savefig(temporary, format=kind, dpi=300)
    return figure
