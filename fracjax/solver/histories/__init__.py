"""Ways to sum the past. A new history is one subclass of History, listed here."""

from fracjax.solver.histories.base import History
from fracjax.solver.histories.direct import DirectHistory
from fracjax.solver.histories.fft import FftHistory
from fracjax.solver.histories.soe import SoeHistory

HISTORIES: dict[str, type[History]] = {"soe": SoeHistory, "fft": FftHistory, "direct": DirectHistory, "none": History}
