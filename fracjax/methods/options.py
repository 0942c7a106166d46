"""How the equations are discretised."""

from dataclasses import dataclass
from typing import Literal

from fracjax import checks, limits
from fracjax.errors import InputError

FINEST_TOLERANCE = 1e-13
USUAL_ACCURACY = 0.01  # of each variable's size: about what shows in a diagram
_CHOICES = {
    "memory": ("full", "restart", "carried"),
    "scheme": ("auto", "adams", "adams4", "pece", "implicit"),
    "history": ("auto", "soe", "fft", "direct"),
    "engine": ("auto", "fused", "xla"),
}


@dataclass(frozen=True)
class Method:
    """The `solver` section of a job."""

    dt: float | Literal["auto"] = 0.01
    memory: str = "full"
    scheme: str = "auto"  # it stays so only while dt is "auto" too
    corrections: int = 1
    history: str = "auto"
    tolerance: float = 1e-9
    engine: str = "auto"
    accuracy: float = USUAL_ACCURACY

    def __post_init__(self) -> None:
        is_auto = isinstance(self.dt, str) and self.dt.lower() == "auto"
        object.__setattr__(self, "dt", "auto" if is_auto else checks.positive("dt", self.dt))
        object.__setattr__(self, "corrections", checks.whole("corrections", self.corrections, 1, limits.CORRECTIONS))
        object.__setattr__(self, "tolerance", checks.number("tolerance", self.tolerance))
        for name, known in _CHOICES.items():
            object.__setattr__(self, name, checks.choice(name, getattr(self, name), known))
        if self.scheme == "auto" and not is_auto:
            object.__setattr__(self, "scheme", "adams")
        if not FINEST_TOLERANCE <= self.tolerance <= 1e-2:
            raise InputError(
                f"tolerance: must be from 1e-13 to 1e-2, got {self.tolerance:g}. For exact sums use history fft."
            )
        object.__setattr__(self, "accuracy", checks.number("accuracy", self.accuracy))
        if not 1e-10 <= self.accuracy <= 0.1:
            raise InputError(
                f"accuracy: a relative error from 1e-10 to 0.1, not {self.accuracy:g}. For six digits give 1e-6."
            )
        if self.accuracy < USUAL_ACCURACY:  # or no step could reach it
            object.__setattr__(self, "tolerance", min(self.tolerance, float(f"{self.accuracy / 1e3:.3g}")))
        if self.scheme == "implicit" and self.corrections != 1:
            raise InputError("corrections: the implicit scheme iterates until it converges. Leave corrections out.")
