"""Jobs from Python."""

import os
from dataclasses import replace

import numpy as np
import pytest
from helpers import FIXTURES, JOB, linear, on_the_cycle
from hydra import compose, initialize
from hypothesis import given
from hypothesis import strategies as st

import fracjax as fj
from fracjax.methods.options import Method


def test_a_job_from_a_mapping_a_file_or_a_name(cli):
    result = fj.run(JOB | {"plot": {"labels": {"y": "amount"}}}, "sampler.keep=9")
    assert result.samples.shape == (3, 9, 1) and not os.listdir()
    np.testing.assert_allclose(result.samples[:, -1, 0], on_the_cycle(result.axes["k"], 1), rtol=1e-7)
    assert result.plot("a.png").axes[0].get_ylabel() == "amount"
    ours = fj.run(JOB | {"model": linear(jump=1), "over": {"rate": (-0.5, -1, -2)}}, "sampler.keep=9")
    np.testing.assert_allclose(ours.samples, result.samples, rtol=1e-12)

    words = ["order=1", "step_check=false", "output=own.h5"]
    fj.run(FIXTURES / "own_model.yaml", *words)
    assert "already holds this job" in cli("sweep", FIXTURES / "own_model.yaml", *words)
    assert fj.run("fig1", "over.delta=[3]", "sampler.skip=0", "sampler.keep=1", "step_check=no").samples.size == 2


def test_a_job_runs_inside_a_hydra_program():
    with initialize(version_base=None):
        assert fj.run(JOB).status.size == 3 and compose(overrides=["+mine=1"]).mine == 1


@pytest.mark.parametrize(
    ("job", "overrides", "message"),
    [
        (3, [], "job: expected"),
        ("fig99", [], "Did you mean"),
        (JOB, ["order=0.8,0.9"], "one result"),
        (JOB, ["cluster=local"], "fracjax sweep"),
        (JOB, ["dry_run=true"], "no result"),
        (JOB, [{"order": 1}], "each is text"),
        (JOB | {"sampler": fj.Stroboscopic()}, [], "sampler: a job holds"),
    ],
)
def test_run_names_the_mistake(job, overrides, message):
    with pytest.raises(fj.InputError, match=message):
        fj.run(job, *overrides)


@given(st.randoms())
def test_choices_in_any_letter_case(random):
    def mixed(word):
        return "".join(random.choice((letter, letter.upper())) for letter in word)

    words = {"dt": "auto", "memory": "restart", "scheme": "pece", "history": "fft", "engine": "xla"}
    assert Method(**{key: mixed(word) for key, word in words.items()}) == Method(**words)
    assert fj.Extrema("x", which=mixed("max")).which == "max" and fj.Poincare("x", 0, mixed("down")).direction == -1
    assert fj.Impulse(abs, when=abs, direction=mixed("both")).direction == "both"
    assert fj.models.get(mixed("lorenz")).name == "lorenz"


def test_a_job_in_capitals_is_the_same_job():
    loud = JOB | {"sampler": JOB["sampler"] | {"kind": "STROBOSCOPIC"}, "device": "CPU", "plot": {"kind": "Diagram"}}
    ours = fj.run(loud, "solver.memory=RESTART", "plot.format=PDF", "lyapunov=FALSE", "sampler=Stroboscopic")
    assert ours.attrs["job_id"] == fj.run(JOB, "solver.memory=restart").attrs["job_id"]


def test_a_refusal_names_what_changed(tmp_path):
    job = JOB | {"output": tmp_path / "a.h5"}
    fj.run(job)
    with pytest.raises(fj.StorageError) as refusal:
        fj.run(job, "sampler.keep=21", "model.equations.y=-2*k*y", "plot.title=New")
    changes = "(model.equations.y was -k*y and is now -2*k*y; sampler.keep was 20 and is now 21)"
    assert changes in str(refusal.value)
    options = {"over": {"rate": [-1, -2]}, "tile": 1, "output": tmp_path / "b.h5", "shard": (0, 2)}
    fj.sweep(linear(jump=1), **options)
    with pytest.raises(fj.StorageError, match=r"params\.jump was 1\.0 and is now 2\.0"):
        fj.sweep(linear(jump=2), **options)
    with pytest.raises(fj.StorageError, match="the model's code has changed"):
        fj.sweep(replace(linear(jump=1), rhs=lambda t, u, p: -u), **options)
