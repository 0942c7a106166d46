"""All that shapes the compiled code of a run. Each part carries its own settings."""

from dataclasses import dataclass, field

from fracjax.compilers.loops import Style, Timing
from fracjax.methods.histories import History
from fracjax.methods.memories import Memory
from fracjax.methods.schemes import Orders, Scheme
from fracjax.solver.delays import Delays
from fracjax.solver.tangents import Tangent


@dataclass(frozen=True)
class Plan:
    scheme: Scheme
    history: History
    memory: Memory
    orders: Orders
    timing: Timing
    tangent: Tangent | None = None
    delays: Delays | None = None
    style: Style = field(default_factory=Style)

    @property
    def copies(self) -> int:
        """The rows for each variable."""
        return 1 if self.tangent is None else 1 + self.tangent.count

    @property
    def rows(self) -> int:
        return self.copies * len(self.orders.ordinary)
