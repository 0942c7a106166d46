"""The commands, as a user runs them."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import FIXTURES, SMALL, UNWRITABLE

import fracjax as fj
from fracjax.jobs import shipped


def test_a_users_job_from_file_to_csv(cli):
    shutil.copy(FIXTURES / "own_model.yaml", "mon modèle.yml")
    assert "Step check passed" in cli("sweep", "mon modèle.yml")
    path = "results/mon modèle.h5"
    assert sorted(os.listdir("results")) == ["mon modèle.h5", "mon modèle.png"] and sorted(os.listdir()) == [
        "mon modèle.yml",
        "results",
    ]
    assert "axis p: 8 values" in cli("info", path)
    cli("plot", path, "format=pdf", "variables=[y]")
    cli("export", path, "a.csv")
    assert (
        Path("results/mon modèle.pdf").read_bytes().startswith(b"%PDF")
        and len(Path("a.csv").read_text().splitlines()) == 97
    )
    Path("again.yaml").write_text(cli("info", path, "--job"), "utf-8")
    assert "already holds this job" in cli("sweep", "again.yaml", f"output={path}")
    assert "different job" in cli("sweep", "again.yaml", f"output={path}", "order=0.9", code=2)


def test_a_users_file_wins_and_may_name_a_python_model(cli):
    Path("mine.py").write_text("import fracjax as fj\ndecay = fj.System(lambda t, u, p: -u, ['y'], [1])\n")
    Path("fig1.yaml").write_text("model: mine.py:decay\nsampler: {skip: 0, keep: 1, period: 1}\nstep_check: no\n")
    cli("sweep", "fig1")
    assert fj.load("results/fig1.h5").samples == pytest.approx(np.exp(-1))
    assert "Did you mean 'decay'" in cli("sweep", "fig1", "model=mine.py:decai", code=2)


def test_multiruns_write_separate_files(cli):
    cli(*SMALL, "-m", "params.gamma=0.01,0.02", "output=a.h5")
    assert sorted(os.listdir()) == ["a_params.gamma=0.01.h5", "a_params.gamma=0.02.h5"]
    assert "gamma: 0.02" in fj.load("a_params.gamma=0.02.h5").attrs["job"]


@pytest.mark.ci
def test_shards_by_hand(cli):
    job = [*SMALL, "sampler.skip=200", "sampler.keep=100"]  # long enough for the periods to settle
    cli(*job, "output=whole.h5")
    for index in range(7):
        cli(*job, "output=a.h5", f"shard.index={index}", "shard.count=7")
        if index == 4:
            assert "shard.index=5, 6" in cli("merge", "a.h5", code=2)
    cli("merge", "a.h5")
    assert fj.load("a.h5").samples.tobytes() == fj.load("whole.h5").samples.tobytes()
    low, high = re.search(r"period 1 -> 2 between (\S+) and (\S+)", cli("info", "a.h5")).groups()
    assert float(low) < 3.37737 < float(high)


def test_a_dry_run_writes_nothing(cli):
    printed = cli("sweep", "fig1", "dry_run=true")
    assert (
        all(word in printed for word in ("points: 1,000", "memory", "file size", "estimated time")) and not os.listdir()
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("sweep fig99", "Did you mean"),
        ("sweep fig1 params.gama=1", "Did you mean 'gamma'"),
        ("sweep fig1 order=3", "order: must"),
        ("sweep fig1 solver.dt=-1", "dt: must be positive"),
        ("sweep fig1 params.a=nan", "NaN"),
        ("sweep fig1 order", "not an override"),
        (f"sweep fig1 output={UNWRITABLE}", "output: cannot write"),
        ("sweep fig1 cluster=slurm", "unknown preset"),
        ("sweep fig1 shard.index=3 shard.count=3", "shard.index"),
        ("sweep fig1 -m solver.dt=-1,-2", "dt: must be positive"),
        ("figures rahmen", "Did you mean 'rahman'"),
        ("figures params.nope=1", "unknown parameter"),
        ("info a.h5", "no such"),
        ("merge a.h5", "nothing to merge"),
        ("stability duffing", "depends on t"),
        ("stability lorenz solver.dt=1", "unknown key"),
    ],
)
def test_mistakes_get_one_message(cli, words, message):
    printed = cli(*words.split(), code=2)
    assert message in printed and printed.count("fracjax:") == 1 and "Traceback" not in printed


def test_stability(cli):
    printed = cli(
        "stability", "impulsive_bd", "order=0.96", "over.gamma={start: 0, stop: 0.02, num: 5}", "output=a.png"
    )
    assert (
        "(0.2385118" in printed
        and "critical order 0.966794" in printed
        and "left out" in printed
        and Path("a.png").exists()
    )
    assert "critical order does not apply" in cli("stability", "brusselator", "order=[0.5, 0.9]")


@pytest.mark.ci
def test_figures_take_overrides_where_they_apply(cli):
    cli(
        "figures",
        "points=4",
        "over.xi.stop=1",
        "sampler.skip=2",
        "sampler.keep=3",
        "step_check=false",
        "format=svg",
        "output=out",
    )
    assert sorted(path.name for path in Path("out").glob("*.svg")) == [f"fig{n}.svg" for n in range(1, 10)]
    assert fj.load("out/fig7_restart.h5").axes["xi"][-1] == 1 and fj.load("out/fig7_order1.h5").history == "none"


@pytest.mark.ci
def test_a_figure_gets_one_line_under_one_bar(cli):
    said = cli("figures", "fig1", "points=4", "sampler.skip=0", "sampler.keep=3", "step_check=false", "progress=true")
    lines = [line.rpartition("\r")[2] for line in said.split("\n") if "results/" in line or "warning" in line]
    assert lines[0].startswith("Wrote results/fig1.png: 16 OK") and "/16 points" in said and "/4 points" not in said
    assert all(line.strip().startswith("warning: fig1_") for line in lines[1:])


@pytest.mark.ci
def test_the_blow_up_is_labelled(cli):
    cli("figures", "charif/fig8", "step_check=false", "format=svg")
    assert "blows up at t = 59.2" in Path("results/charif/fig8.svg").read_text()


def test_every_figure_of_every_paper_has_a_job(cli):
    assert [len(shipped.figure_names(paper)) for paper in (*shipped.PAPERS, "all")] == [13, 8, 9, 12, 2, 44]
    assert "deepak/fig12" in cli("list")


@pytest.mark.slow
def test_every_figure_runs(cli):
    cli("figures", "all")
    assert len(list(Path("results").rglob("*.png"))) == 44
