"""What `solve` returns."""

import os
from dataclasses import dataclass, field
from typing import Any

import jax

from fracjax.codes import Doubt


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Solution:
    """One trajectory. Its arrays are NumPy's, or JAX's under a caller's jit, vmap or grad."""

    t: Any  # (n + 1,)
    u: Any  # (n + 1, d): just before the jump at an impulse time, and NaN from a failure on
    status: Any  # a Status
    failed_at: Any  # NaN if it did not fail
    jump_index: Any  # (jumps,) where in `t` the impulses fall
    after_jump: Any  # (jumps, d)
    dt: float = field(metadata={"static": True})  # the step used
    history: str = field(metadata={"static": True})  # the history used; "none" at order 1
    variables: tuple[str, ...] = field(metadata={"static": True})
    engine: str = field(default="xla", metadata={"static": True})  # the engine used
    angles: tuple[str, ...] = field(default=(), metadata={"static": True})  # drawn modulo 2π
    doubt: Any = Doubt(0)  # noqa: RUF009 (a flag is immutable)
    scheme: str = field(default="adams", metadata={"static": True})  # the scheme used; "rk4" at order 1

    def plot(self, path: str | os.PathLike[str] | None = None, *, kind: str = "series", **options: Any) -> Any:
        """Draw the time series, or with kind="phase" the portrait, and save it if `path` is given."""
        from fracjax.plotting.figure import draw_solution

        return draw_solution(self, path, kind, **options)
