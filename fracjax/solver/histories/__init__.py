"""Ways to sum the past. A new history is a History, which holds its settings, and a Sums, which does the work."""

from fracjax.solver.histories.base import ExactHistory, History, NoHistory
from fracjax.solver.histories.direct import Direct
from fracjax.solver.histories.fft import Fft
from fracjax.solver.histories.soe import Soe

__all__ = ["Direct", "ExactHistory", "Fft", "History", "NoHistory", "Soe"]
