"""Judges fracjax on generated models. Each silent disagreement is printed as a job file, and makes the exit code 1."""

import argparse
import gc
import sys
import time
from collections import Counter

from generated.runs import OPTIONS
from generated.shapes import shape
from generated.trial import outcomes

COLUMNS = ("right", "flagged", "refused", "wrong", "unsure")


def _arguments(words):
    parser = argparse.ArgumentParser(prog="scripts/test-generated", description=__doc__)
    parser.add_argument("--models", type=int, default=2000, help="how many, over all the shapes (2000)")
    parser.add_argument("--shapes", type=int, default=48, help="how many to compile (48)")
    parser.add_argument("--seed", type=int, default=0, help="chooses the shapes' extras and all the numbers (0)")
    parser.add_argument(
        "--only", metavar="SHAPE", help="numbers of shapes or parts of their names, with commas between"
    )
    parser.add_argument("--scheme", default="adams", help="that solves them (adams)")
    parser.add_argument("--flagged", action="store_true", help="print the flagged and refused models too")
    arguments = parser.parse_args(words)
    if min(arguments.models, arguments.shapes) < 1:
        parser.error("--models and --shapes must be at least 1")
    shapes = [shape(number, arguments.seed) for number in range(arguments.shapes)]
    if arguments.only:
        wanted = arguments.only.split(",")
        shapes = [
            each
            for each in shapes
            if any(int(word) == each.number if word.isdigit() else word in each.name for word in wanted)
        ]
    if not shapes:
        parser.error(f"--only: no shape matches {arguments.only}")
    return arguments, shapes


def _row(title, counts):
    return f"# {title:<52}" + "".join(f"{counts[column]:>9}" for column in COLUMNS)


def main(words=None):
    arguments, shapes = _arguments(words)
    OPTIONS["scheme"] = arguments.scheme
    shown = ("wrong", "flagged", "refused") if arguments.flagged else ("wrong",)
    rows, total, started = [], Counter(), time.monotonic()
    for each in shapes:
        counts = Counter()
        share = (arguments.models + arguments.shapes - 1 - each.number) // arguments.shapes
        for model, verdict, change, coincides in outcomes(each, share, arguments.seed):
            counts[verdict.kind] += 1
            if verdict.kind != "unsure":
                counts.update(models=1, coincide=int(coincides), fractional=int(model.fractional))
            if verdict.kind in shown:
                title = f"{verdict.kind.upper()} {each.name}" + (f", changed by {change}" if change else "")
                print(f"---\n# {title}\n# {' '.join(verdict.why.split())}\n{verdict.job}", flush=True)
        rows.append(_row(each.name, counts))
        total += counts
        print(f"{rows[-1]}{time.monotonic() - started:>7.0f} s", file=sys.stderr, flush=True)
    print(_row("shape", {column: column for column in COLUMNS}), *rows, _row("all", total), sep="\n")
    print(
        f"# {total['models']} models of {len(shapes)} shapes, {total['coincide']} with a coincidence and "
        f"{total['fractional']} below order 1: {total['right']} right, {total['flagged']} flagged, "
        f"{total['refused']} refused, {total['wrong']} silently wrong.\n"
        f"# The plain solver was unsure of {total['unsure']} more, which were drawn again."
    )
    return int(total["wrong"] > 0)


if __name__ == "__main__":
    gc.set_threshold(200_000)  # tracing makes millions of lasting objects
    sys.exit(main())
