"""Judges Lyapunov exponents, against nearby plain solves and against a twin's.

Over a short window each exponent depends on the first tangents, but their sum does not. So the sum is compared, which
for one variable is the exponent itself.
"""

from dataclasses import replace

import numpy as np

from generated import runs
from generated.changes import twin
from generated.flows import Unsure
from generated.judge import RIGHT, Verdict
from generated.plain import Plain

WINDOW = 6.4
SLACK = 1 / WINDOW  # as the manual says of an exponent
APART = 1e-6
MOST = 3  # models of a family that get nearby solves


def plain_sum(model):
    """The slope of log |volume| of nearby orbits. None where they do not part smoothly."""
    t = np.arange(0.0137, model.horizon, 0.04)  # off the round times, where nearby orbits straddle a jump

    def path(initial):
        plain = Plain(replace(model, initial=initial))
        if plain.piled_at is not None or plain.leapt:
            raise Unsure("not an ordinary orbit")
        return np.array([plain.state(when) for when in t])

    def slope(gap):
        columns = [(path(model.initial | {x: start + gap}) - middle) / gap for x, start in model.initial.items()]
        tangents = np.stack(columns, axis=-1)
        thinnest = np.linalg.svd(tangents, compute_uv=False)[:, -1]
        lost = np.flatnonzero(thinnest < 1e-4)
        if abs(tangents).max() > 1e3:
            raise Unsure("nearby orbits jump apart")
        if not lost.size:
            return np.polyfit(t, np.linalg.slogdet(tangents)[1], 1)[0]
        if lost[0] > len(t) - 10 or (lost[0] > 0 and thinnest[lost[0] - 1] < 1e-2):
            raise Unsure("a direction fades into the rounding")
        return -np.inf  # sliding or a jump removed a direction

    try:
        middle = path(model.initial)
        # Twins' events merge once within an instant. That looks like a lost direction, but depends on the gap.
        above, below = slope(APART), slope(-APART)
        if above == -np.inf:
            above = slope(10 * APART)
    except Unsure:
        return None
    return above if np.isclose(above, below, rtol=0, atol=SLACK / 10) else None


def _same(found, expected):
    return np.allclose(found, expected, rtol=0, atol=SLACK)


def _wrong(model, why):
    """Unless the step check, which a job file has by default, says so."""
    kind = "flagged" if runs.spectra([model], step_check=True)[0] is None else "wrong"
    return Verdict(kind, why, runs.job(model, "trajectory", spectrum=True))


def verdicts(references, with_twin):
    """One for each model of a family. A model whose exponents cannot be judged stays right."""
    models = [replace(reference.model, horizon=WINDOW) for reference in references]
    found, first = [RIGHT] * len(models), models[0]
    # A spike's tangent swings too fast for a slope over so short a window.
    with_plain = not first.fractional and first.pace <= 3
    if first.delays or not (with_plain or with_twin):
        return found
    spectra = runs.spectra(models)
    twins = [twin(model).model for model in models]
    doubled = runs.spectra(twins) if with_twin else [None] * len(models)
    for k, (model, one, two) in enumerate(zip(models, spectra, doubled, strict=True)):
        if one is None:
            continue
        expected = plain_sum(model) if with_plain and k < MOST else None
        if expected is not None and not _same(one.sum(), expected):
            found[k] = _wrong(model, f"its exponents {one} should sum to {expected:.4g}")
        elif two is not None and not _twice(one, two):
            found[k] = _wrong(twins[k], f"the twins' exponents are {two}, but those of one alone are {one}")
    return found


def _twice(one, two):
    if len(one) == 1:
        return _same(two, one)
    return np.isneginf(two).sum() == 2 * np.isneginf(one).sum() and _same(two.sum() / 2, one.sum())
