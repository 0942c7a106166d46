"""Job files as people save them, and overrides as people type them."""

import contextlib
import json
import math
import random

import pytest
from helpers import FIXTURES, ROOT
from hypothesis import given, settings
from hypothesis import strategies as st

import fracjax as fj
from fracjax.jobs import compose
from fracjax.jobs.compose import Override, composed
from fracjax.jobs.jobfile import read_job_file
from fracjax.jobs.prepared import Prepared
from fracjax.jobs.schema import Job, convert

CLEAN = (FIXTURES / "own_model.yaml").read_text("utf-8")


@pytest.fixture
def read(tmp_path):
    def read(data, *overrides):
        path = tmp_path / "job.yaml"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return composed(read_job_file(path), [Override.parse(each) for each in overrides])

    return read


@pytest.mark.parametrize(
    "data",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("  ", "\t"),
        CLEAN.replace(": ", ":\t"),
        CLEAN.replace("  ", "\u00a0\u00a0"),
        CLEAN.replace("0.05", "5e-2").replace("0.5,", ".5,").replace("0.8", "4/5").replace("skip: 10", "skip: 010"),
        CLEAN.replace("true", "Yes"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
def test_the_same_job_saved_another_way(read, data):
    assert convert(Job, read(data)) == convert(Job, read(CLEAN))


@pytest.mark.parametrize(
    "data", [CLEAN.replace("Récolte", title).encode("cp1251") for title in ("Урожай", "'a # Урожай'")]
)
def test_other_code_pages_are_not_guessed(read, data):
    with pytest.raises(fj.InputError, match="Save it as UTF-8"):
        read(data)


@given(st.binary(max_size=30), st.sampled_from(["gbk", "shift_jis", "cp1251", "euc_kr"]))
def test_any_bytes_may_stand_in_a_comment(tmp_path_factory, noise, code_page):
    comment = b" # " + "Урожай".encode(code_page) + noise.translate(None, b"\0\r\n") + b"\xff"
    path = tmp_path_factory.getbasetemp() / "commented.yaml"
    path.write_bytes(comment + b"\n" + CLEAN.encode().replace(b"order: 0.95", b"order: 0.95" + comment))
    assert read_job_file(path) == read_job_file(FIXTURES / "own_model.yaml")


def test_names_that_yaml_would_read_as_booleans(read, tmp_path):
    job = read(
        "model:\n  equations: {on: -NO*δ, NO: on}\n  initial: {on: -.5, NO: 2*pi}\nover: {δ: [1, 2]}\nsampler: "
        "{period: 1}",
        "over.δ=[8/3]",
    )
    problem = Prepared(job, tmp_path).run.problem
    assert (problem.system.variables, problem.initial, problem.grid.axes["δ"]) == (
        ("on", "NO"),
        (-0.5, 2 * math.pi),
        8 / 3,
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("order: 0.95", "order: 0,95", "write 0.95"),
        ("order: 0.95", "order: [0,95]", "comma in 0,95 is ambiguous"),
        ("{start: 0.05, stop: 0.5, num: 8}", "[-2 -1 -0.5]", "Put commas"),
        ("{start: 0.05, stop: 0.5, num: 8}", "0:0.1:1", "write a range as"),
        ("num: 8", "step: 0.1", "Write num"),
        ("(1 - p)*x}", "max(p, x)}", "Put quotes"),
        ("- d*y", "- y(t + 1)", "future"),
        ("c: 0.8", "c: 0,8", "comma in 0,8 is ambiguous"),
        ("order: 0.95", "ordr: 0.95", "Did you mean 'order'"),
        ("order: 0.95", "dt: 0.1", "Write solver.dt"),
        ("order: 0.95", "order: .nan", "NaN"),
        ("order: 0.95", "order: 0.9\norder: 0.8", "given twice"),
        ("order: 0.95", "order: ${oc.env:HOME}", "only a key of this job"),
        ("order: 0.95", "order: !!python/object/apply:os.getcwd []", "tag"),
        ("order: 0.95", "order: " + "[" * 5000, "nested"),
        ("order: 0.95", "a: &a [*a]", "over the limit"),
        (
            "order: 0.95",
            "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}, *a{i}]\n" for i in range(15)),
            "over the limit",
        ),
        ("order: 0.95", "#" * 2_000_000, "bytes"),
        ("skip: 10", "level: 10", "no such key"),
        ("skip: 10", "skip: 1.5", "whole number"),
        ("num: 8", "num: 1e12", "over.p.num"),
        (
            "num: 8}\nsampler: {kind: stroboscopic, skip: 10, keep: 6",
            "num: 1e5}\nsampler: {keep: 1e6",
            "above the limit of 1,000 GB",
        ),
        ("    y: c", "\ty: c", "tabs and spaces"),
        ("title: Récolte", "kind: regime", "needs 2 swept axes"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_cause(read, tmp_path, old, new, message):
    with pytest.raises(fj.InputError, match=message):
        Prepared(read(CLEAN.replace(old, new)), tmp_path)


def test_overrides_need_no_quoting(read):
    job = convert(
        Job,
        read(
            CLEAN,
            "model.equations.x=r*x*(1-x^2)",
            "output=~/é a=b.h5",
            "over.initial.x=[0.1,0.2]",
            "over.p.num=3",
            "+lyapunov=on",
            "plot.title=$a_1$ isn't ${b$",
            "sampler=extrema",
            "sampler.variable=x",
            "solver=exact",
            "params.r=${order}",
        ),
    )
    assert (job.model.equations["x"], job.output, job.plot.title) == ("r*x*(1-x^2)", "~/é a=b.h5", "$a_1$ isn't ${b$")
    assert (job.over["initial.x"], job.over["p"].num, job.lyapunov, job.params) == ([0.1, 0.2], 3, True, {"r": 0.95})
    assert (job.sampler.kind, job.sampler.skip, job.solver.history, job.solver.dt) == ("extrema", None, "fft", 0.05)
    assert read(CLEAN, "over.p=[1,2]")["over"] == {"p": ["1", "2"]} and read(CLEAN, "~over.p")["over"] == {}
    with pytest.raises(fj.InputError, match="Add -m"):
        read(CLEAN, "order=0,95")


@pytest.mark.ci
def test_damaged_jobs_give_only_jobs_or_clear_errors(read, tmp_path):
    pieces = [
        *"{}[]:,-#&*!|>'\"%@$\t\n 0159.e",
        "null",
        "${",
        "\x00",
        "é",
        "1e999",
        "-1",
        "x",
        "order",
        "hydra: ",
        "<<: ",
        "[]",
        "{}",
    ]
    generator, accepted = random.Random(0), 0
    for _ in range(150):
        text = CLEAN
        for _ in range(generator.randint(1, 2)):
            at = generator.randrange(len(text))
            text = text[:at] + generator.choice(pieces) + text[at + generator.choice((0, 1, 1, 4)) :]
        with contextlib.suppress(fj.FracjaxError):
            accepted += Prepared(read(text), tmp_path).run.header.size > 0
    assert 0 < accepted < 120


KEYS = ["order", "params.gamma", "params.α", "over.delta", "over.delta.num", "over.initial.x", "plot", "plot.title"]
KEYS += ["solver.dt", "sampler.skip", "panels.full.order", "model.params.a", "output", "a.b.c"]


@given(st.lists(st.tuples(st.sampled_from(KEYS), st.text("01e.-+_anul", min_size=1, max_size=4)), max_size=3))
@settings(max_examples=25)
def test_plain_overrides_give_what_hydra_would(pairs):
    job, outcomes = read_job_file(ROOT / "sweeps" / "fig1.yaml"), []
    for way in (compose.composed, compose.by_hydra):
        try:
            outcomes.append(json.dumps(way(job, [compose.Override.parse(f"{key}={value}") for key, value in pairs])))
        except fj.InputError as error:
            outcomes.append(str(error))
    assert outcomes[0] == outcomes[1]
