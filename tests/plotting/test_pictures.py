"""What the pictures hold."""

import warnings

import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from helpers import linear
from matplotlib import font_manager
from matplotlib.figure import Figure

import fracjax as fj
from fracjax.plotting import fonts

WELLS = fj.System(lambda t, u, p: (p["r"] * u[0] - u[0] ** 3, -u[1]), ("x", "y"), (0.5, 1), {"r": 1})
STARTS = np.linspace(-1, 1, 8)


def wells(over, **options):
    return fj.sweep(WELLS, over, sampler=fj.Extrema("x", 40, 10, 4), dt=0.05, **options)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_basins_and_maps(tmp_path):
    figure = wells({"initial.x": STARTS, "initial.y": STARTS}, lyapunov=True).plot(tmp_path / "a.png")
    assert sorted(legend(figure)) == ["equilibrium (-1, 0)", "equilibrium (1, 0)"]
    figure = wells({"r": STARTS + 2, "initial.y": STARTS}, lyapunov=True).plot(tmp_path / "a.png")
    assert legend(figure) == ["equilibrium"] and figure.axes[-1].get_ylabel() == "largest Lyapunov exponent"


def test_starts_and_branches_are_overlaid_above_the_exponent(tmp_path):
    r = np.linspace(0.5, 2, 32)
    result = wells({"initial.x": [-1, 1], "r": r[::-1]}, lyapunov=True)
    figure = result.plot(tmp_path / "a.png", branches=fj.branches(WELLS, {"r": r}))
    assert (
        legend(figure) == ["x(0) = -1", "x(0) = 1", "stable equilibrium", "unstable equilibrium"]
        and len(figure.axes) == 3
    )
    x, y = np.concatenate([line.get_xydata() for line in figure.axes[0].lines if line.get_marker() == "."]).T
    assert len(x) == 64
    np.testing.assert_allclose(y**2, x)


def test_failures_are_shaded_and_the_method_is_stated(pests, tmp_path):
    figure = fj.sweep(pests, {"order": [1, 0.98], "delta": np.linspace(7, 8, 8)}, sampler=fj.Stroboscopic(20, 5)).plot(
        tmp_path / "a.png"
    )
    assert "left the domain" in legend(figure)[0] and not figure.axes[0].collections and figure.axes[2].collections
    assert [ax.get_title("left") for ax in figure.axes[::2]] == ["(a) order 1", "(b) order 0.98, full memory"]
    caption = " ".join(figure.texts[0].get_text().split())
    assert all(words in caption for words in ("γ = 0.001", "Step 0.01", "periods 21 to 25"))


def test_jumps_are_not_part_of_the_curve(tmp_path):
    curve, jumps = fj.solve(linear(jump=1), t_end=2.5).plot(tmp_path / "a.png").axes[0].lines
    assert np.nanmax(np.abs(np.diff(curve.get_ydata()))) < 0.02 and jumps.get_linestyle() == ":"
    np.testing.assert_allclose(jumps.get_xydata()[:2], [(1, np.exp(-1)), (1, 1 + np.exp(-1))])


def test_limits_and_no_caption(tmp_path):
    figure = fj.solve(linear(jump=1), t_end=2.5).plot(
        tmp_path / "a.png", limits={"y": [0, 3], "t": [1, 2]}, caption=False
    )
    assert (figure.axes[0].get_xlim(), figure.axes[0].get_ylim(), figure.texts[0].get_text()) == ((1, 2), (0, 3), "")


def test_three_variables_get_a_portrait_in_space(tmp_path):
    run = fj.solve(fj.models.get("lorenz"), t_end=1)
    assert run.plot(tmp_path / "a.png", kind="phase").axes[0].name == "3d"
    with pytest.raises(fj.InputError, match="png"):
        run.plot(tmp_path / "a.doc")


def test_a_diagram_goes_in_the_users_own_axes(tmp_path):
    result, figure = wells({"r": STARTS + 2}, lyapunov=True), Figure()
    alone, *rows = figure.subplots(4)
    assert result.plot(ax=alone, variables="x", title="Mine") is alone and alone.get_title() == "Mine"
    x, y = np.concatenate([line.get_xydata() for line in alone.lines]).T
    np.testing.assert_allclose(y**2, x)
    result.plot(tmp_path / "a.png", ax=rows)
    assert [ax.get_ylabel() for ax in rows] == ["x", "y", "Lyapunov\nexponent"] and len(figure.axes) == 4
    assert not figure.texts and (tmp_path / "a.png").exists()
    with pytest.raises(fj.InputError, match="room for 1 of these 2"):
        result.plot(ax=alone, variables=["x", "y"])
    with pytest.raises(fj.InputError, match="ax: expected"):
        result.plot(ax=figure)
    flat = fj.solve(fj.models.get("lorenz"), t_end=1).plot(kind="phase", ax=Figure().subplots())
    assert (flat.get_xlabel(), flat.get_ylabel()) == ("x", "y")


def font_with(letters, path):
    """Each letter is a triangle."""
    names, builder, pen = [".notdef", *(f"g{ord(each)}" for each in letters)], FontBuilder(1000), TTGlyphPen(None)
    for draw, corner in ((pen.moveTo, (0, 0)), (pen.lineTo, (500, 800)), (pen.lineTo, (1000, 0))):
        draw(corner)
    pen.closePath()
    builder.setupGlyphOrder(names)
    builder.setupCharacterMap(dict(zip(map(ord, letters), names[1:], strict=True)))
    builder.setupGlyf(dict.fromkeys(names, pen.glyph()))
    builder.setupHorizontalMetrics(dict.fromkeys(names, (1000, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Triangles", "styleName": "Regular", "psName": "Triangles"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)
    return str(path)


@pytest.mark.parametrize("name", ["a.png", "a.pdf"])
def test_chinese_and_japanese_get_a_font_or_one_warning(tmp_path, monkeypatch, name):
    run, manager = fj.solve(linear(jump=1), t_end=2.5), font_manager.fontManager
    monkeypatch.setattr(fonts, "_notice_new_fonts", lambda: None)
    monkeypatch.setattr(manager, "ttflist", [font for font in manager.ttflist if "DejaVu" in font.name])
    with pytest.warns() as given:
        run.plot(tmp_path / name, title="捕食者の量 δ", labels={"y": "捕食"})
    assert len(given) == 1 and "Install one" in str(given[0].message)
    manager.addfont(font_with("捕食者の量", tmp_path / "font.ttf"))
    with warnings.catch_warnings(action="error"):
        figure = run.plot(tmp_path / name, title="捕食者の量 δ", labels={"y": "捕食"})
    assert figure.get_suptitle() == "捕食者の量 δ" and "Triangles" in figure.axes[0].yaxis.label.get_fontfamily()


def test_only_an_angle_breaks_where_it_wraps(tmp_path):
    rotor = fj.System(lambda t, u, p: (1.0, 2.0), ("a", "v"), (0, 0), angles=["a"])
    turning, rising = fj.solve(rotor, t_end=7, dt=0.5).plot(tmp_path / "a.png").axes
    t, a = turning.lines[0].get_xydata().T
    (gap,) = np.flatnonzero(np.isnan(a))
    assert (t[gap], a[gap - 1], a[gap + 1]) == pytest.approx((np.pi, np.pi, -np.pi))
    np.testing.assert_allclose(rising.lines[0].get_ydata(), 2 * t)
    assert turning.get_yticklabels()[-1].get_text() == "π"
