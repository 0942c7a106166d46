"""The progress bar."""

import sys

from tqdm import tqdm

_FORMAT = "{desc}{percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} points, {remaining} left"


def points_bar(total: int | None, done: int, wanted: bool | None) -> tqdm:
    """Unless it is `wanted` or refused, it shows in a terminal or a notebook."""
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    shown = watched if wanted is None else wanted
    return tqdm(total=total, initial=done, disable=not shown, leave=False, bar_format=_FORMAT, smoothing=0.05)
