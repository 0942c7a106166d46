"""A doubt that the solver raises reaches the result, its file, its warnings and its picture."""

import csv
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import FIXTURES, copy_folder

import fracjax as fj
from fracjax.api import solve
from fracjax.sweeping import tiles

DECAY = fj.models.from_text({"y": "-k*y"}, [1], {"k": 1})
SAMPLER = fj.Stroboscopic(0, 3, 1)


def in_doubt(outcome, lanes):
    """Wherever k is above 1.5."""
    doubt = np.where(lanes.params["k"] > 1.5, fj.Doubt.JUMPED_THRESHOLD.value, 0)
    return SimpleNamespace(**outcome._asdict() | {"doubt": doubt})


@pytest.fixture
def doubting(monkeypatch):
    fields, on_nodes = tiles.point_fields, solve._on_nodes

    def point_fields(problem, lanes, outcome, *rest, **options):
        return fields(problem, lanes, in_doubt(outcome, lanes), *rest, **options)

    def series(problem, plan, lanes, machine):
        *arrays, outcome, engine = on_nodes(problem, plan, lanes, machine)
        return *arrays, in_doubt(outcome, lanes), engine

    monkeypatch.setattr(tiles, "point_fields", point_fields)
    monkeypatch.setattr(solve, "_on_nodes", series)


def caption(figure):
    return " ".join(" ".join(text.get_text() for text in figure.texts).split())


def test_every_flag_gives_a_reason_and_a_remedy():
    assert all("; " in flag.meaning for flag in fj.Doubt) and not fj.Doubt(0).meaning


def test_a_sweep_keeps_its_doubts_and_says_where(doubting, cli):
    said = r"2 of 3 points are in doubt \(JUMPED_THRESHOLD, k from 2 to 3\).*land on it"
    with pytest.warns(fj.FracjaxWarning, match=said):
        fj.sweep(DECAY, {"k": [1, 2, 3]}, sampler=SAMPLER, output="a.h5")
    result = fj.load("a.h5")
    assert result.doubt.tolist() == [0, 1, 1] and "JUMPED_THRESHOLD" in cli("info", "a.h5")
    assert "In doubt: jumped threshold at 2 of 3 points." in caption(result.plot())
    assert result.orbit({"k": 2}).doubt == 1 and result.orbit({"k": 1}).doubt == 0
    result.export("a.csv")
    with open("a.csv", encoding="utf-8") as file:
        assert [row["doubt"] for row in csv.DictReader(file)][::3] == ["", "JUMPED_THRESHOLD", "JUMPED_THRESHOLD"]


def test_a_solution_has_its_doubts(doubting):
    assert fj.solve(DECAY, t_end=1).doubt == fj.Doubt(0)
    with pytest.warns(fj.FracjaxWarning, match="JUMPED_THRESHOLD"):
        solution = fj.solve(DECAY, t_end=1, params={"k": 2})
    assert solution.doubt is fj.Doubt.JUMPED_THRESHOLD and "In doubt: jumped threshold." in caption(solution.plot())


@pytest.mark.parametrize(
    "name", ["format1.h5", "format2.h5", "format1_unfinished.h5.parts", "format2_unfinished.h5.parts"]
)
def test_earlier_formats_have_no_doubts(tmp_path, name):
    old = fj.load(copy_folder(FIXTURES / name, tmp_path / name) if name.endswith("parts") else FIXTURES / name)
    assert old.doubt.shape == old.status.shape and not old.doubt.any() and "doubt" not in str(old)
    old.export(tmp_path / "a.csv")


def test_a_parameter_may_be_named_doubt(tmp_path):
    model = fj.models.from_text({"y": "-doubt*y"}, [1], {"doubt": 1})
    result = fj.sweep(model, {"doubt": [1, 2]}, sampler=SAMPLER, output=tmp_path / "a.h5")
    assert result.axes["doubt"].tolist() == [1, 2] and result.doubt.tolist() == [0, 0]
