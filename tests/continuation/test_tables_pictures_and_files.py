"""What becomes of branches and curves: text, pictures, HDF5, CSV and the commands."""

import csv
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import yaml
from helpers import in_xarray

import fracjax as fj

MODEL = {"equations": {"x": "p + q*x - x^3"}, "initial": [1], "params": {"p": 0, "q": 3}}
CUSP = fj.models.from_text(**MODEL)


@pytest.fixture(scope="module")
def folded():
    return fj.branches(CUSP, {"p": np.linspace(-3, 3, 5)})


@pytest.fixture(scope="module")
def plane():
    return fj.curves(CUSP, {"p": [-1, 1], "q": [-1, 1]})


def rows(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_table(folded):
    header, first, _ = folded.table().splitlines()
    assert header.split() == ["bifurcation", "stability", "branch", "x"]
    assert first.startswith("LP1  fold at p = -2  stable meets unstable (1)") and first.endswith(" 1")


def test_a_coarse_grid_is_drawn_through_its_folds(folded):
    _, ax = plt.subplots()
    assert folded.plot(ax=ax, variables="x", limits={"x": [-3, 3]}) is ax and ax.get_ylim() == (-3, 3)
    drawn = {
        style: np.concatenate([each.get_ydata() for each in ax.lines if each.get_linestyle() == style])
        for style in ("-", "--")
    }
    assert np.abs(drawn["-"]).min() == pytest.approx(1, abs=1e-3) == np.abs(drawn["--"]).max()
    assert [text.get_text() for text in ax.texts] == ["LP1", "LP2"]
    plt.close("all")
    for options, message in (
        ({"variables": ["y"]}, "unknown variable"),
        ({"limits": {"x": [1, 0]}}, "low, high"),
        ({"colour": 1}, "option"),
    ):
        with pytest.raises(fj.InputError, match=message):
            folded.plot(**options)


def test_branches_are_stored_whole(folded, tmp_path):
    folded.save(tmp_path / "a.h5")
    again = fj.Branches.load(tmp_path / "a.h5")
    assert again.table() == folded.table() and np.array_equal(again.verdict, folded.verdict)
    assert all(np.array_equal(one.states, other.states) for one, other in zip(again.lines, folded.lines, strict=True))
    with in_xarray(tmp_path / "a.h5") as data:
        assert data.state.dims == ("p", "branch", "variable")
    again.export(tmp_path / "a.csv")
    assert len(rows(tmp_path / "a.csv")) == 11
    assert [float(row["p"]) for row in rows(tmp_path / "a_bifurcations.csv")] == pytest.approx([-2, 2])
    for reader in (fj.load, fj.Cycles.load, fj.Curves.load):
        with pytest.raises(fj.StorageError, match=r"holds branches.*Branches\.load"):
            reader(tmp_path / "a.h5")


def test_curves_are_stored_whole_and_replace_nothing_else(plane, folded, tmp_path):
    plane.save(tmp_path / "a.h5")
    again = fj.Curves.load(tmp_path / "a.h5")
    assert again.table() == plane.table() and np.array_equal(again.curves[0].points, plane.curves[0].points)
    again.export(tmp_path / "a.csv")
    assert len(rows(tmp_path / "a.csv")) == len(plane.curves[0].points)
    with pytest.raises(fj.StorageError, match="something other than branches"):
        folded.save(tmp_path / "a.h5")
    nothing = fj.curves(CUSP, {"p": [-1, 1], "q": [-2, -1]})
    nothing.save(tmp_path / "a.h5")
    assert fj.Curves.load(tmp_path / "a.h5").table() == "No bifurcation curve was found."


@pytest.mark.ci
def test_curves_go_over_a_regime_map_whichever_way_it_lies(plane, tmp_path):
    regimes = fj.sweep(CUSP, {"q": np.linspace(-1, 1, 8), "p": np.linspace(-1, 1, 8)}, sampler=fj.Extrema("x", 50, 20))
    q, p = regimes.plot(tmp_path / "a.png", curves=plane).axes[0].lines[0].get_data()
    assert np.allclose(27 * p**2, 4 * q**3)
    with pytest.raises(fj.InputError, match="go over a regime map"):
        regimes.plot(tmp_path / "a.png", curves=plane, at={"q": 1})


@pytest.mark.ci
def test_the_commands(cli):
    Path("job.yaml").write_text(
        yaml.safe_dump({"model": MODEL | {"params": {"q": 3}}, "over": {"p": {"start": -3, "stop": 3, "num": 8}}})
    )
    assert "fold at p = 2 " in cli("stability", "job.yaml") and "fold at p = 2 " in cli(
        "info", "results/job_stability.h5"
    )
    assert "a_bifurcations.csv" in cli("export", "results/job_stability.h5", "a.csv")
    printed = cli("stability", "job.yaml", "over.q={start: -1, stop: 1, num: 8}")
    assert "cusp at p = 0, q = 0" in printed and "job_stability_curves.h5" in printed
    assert "b.pdf" in cli("plot", "results/job_stability_curves.h5", "limits.q=[0, 1]", "-o", "b.pdf")
    cli(
        "sweep",
        "job.yaml",
        "over.q={start: -1, stop: 1, num: 8}",
        "sampler=extrema",
        "sampler.variable=x",
        "plot.curves=true",
    )
    assert "hopf at order = 0.6666667" in cli(
        "stability", "brusselator", "params.b=3", "over.order={start: 0.5, stop: 1, num: 11}"
    )


def test_a_curves_row_says_how_far_it_reaches_between_its_ends():
    assert (
        "to (0.3849, 1); q down to about -0.5"
        in fj.curves(
            fj.models.from_text({"x": "p + (q + 0.5)/1.5*x - x^3"}, [1], {"p": 0, "q": 0}), {"p": [-1, 1], "q": [-1, 1]}
        ).table()
    )
