"""Draws one shape's models and judges each."""

import random
from collections import namedtuple

from generated import exponents, runs
from generated.changes import CHANGES, Changed, changes_for
from generated.flows import Unsure
from generated.judge import Reference, Verdict

Outcome = namedtuple("Outcome", "model verdict change coincides")
WORST_FIRST = ("wrong", "refused", "flagged", "unsure", "right")


def outcomes(shape, count, seed):
    """`count` judged models, and between them those that the plain solver was unsure of."""
    rng, names = random.Random(f"models {seed} {shape.number}"), changes_for(shape, seed)
    seen = set()
    for turn in range(20 + 2 * count):
        references = []
        for model in shape.family(rng):
            if len(references) == count or repr(model) in seen:
                continue
            seen.add(repr(model))
            try:
                reference = Reference(model)
            except Unsure as error:
                yield Outcome(model, Verdict("unsure", str(error)), "", False)
                continue
            if not reference.quick.leapt or rng.random() < 0.05:  # a jump clear across a threshold is not ordinary
                references.append(reference)
        for outcome in _judged(references, next(names), turn + shape.number + seed, turn == 0) if references else ():
            count -= outcome.verdict.kind != "unsure"
            yield outcome
        if count == 0:
            return


def _judged(references, name, turn, with_exponents):
    answers = runs.answers([reference.model for reference in references])
    verdicts = [
        [(each.verdict(Changed(each.model), answer), "")] for each, answer in zip(references, answers, strict=True)
    ]
    chosen = [k for k, found in enumerate(verdicts) if found[0][0].kind == "right"]
    chosen = chosen[:3] if name == "solve" else chosen  # each is a call of its own
    changed = [CHANGES[name](references[k].model, answers[k], turn) for k in chosen]
    if changed:
        for k, each, answer in zip(chosen, changed, runs.answers([each.model for each in changed]), strict=True):
            verdicts[k].append((references[k].verdict(each, answer), name))
    if with_exponents and chosen:
        for k, verdict in zip(chosen, exponents.verdicts([references[k] for k in chosen], name == "twin"), strict=True):
            verdicts[k].append((verdict, ""))
    for reference, found in zip(references, verdicts, strict=True):
        verdict, change = min(found, key=lambda pair: WORST_FIRST.index(pair[0].kind))
        doubled = any(way in ("twin", "idle") for _, way in found)  # these make events coincide
        yield Outcome(reference.model, verdict, change, bool(reference.quick.coincidences) or doubled)
