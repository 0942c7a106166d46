"""Ways to sum the past. A new history is a History, which holds its settings, and a Sums, which does the work."""

from fracjax.methods.histories.base import ExactHistory, History, NoHistory
from fracjax.methods.histories.direct import Direct
from fracjax.methods.histories.fft import Fft
from fracjax.methods.histories.soe import Soe

__all__ = ["Direct", "ExactHistory", "Fft", "History", "NoHistory", "Soe"]
