"""One model as data. Both fracjax's input and the plain solver's functions are made from it."""

import re
from dataclasses import dataclass, field

HORIZON = 3.2  # too short for chaos to matter
EVERY = 0.05  # round times are sample times, so samples meet impulses


def names_in(*formulas):
    return {name for formula in formulas for name in re.findall(r"\b[A-Za-z_]\w*", str(formula))}


@dataclass(frozen=True)
class Model:
    """`equations`, `impulses` and `past` are as in a job file, with `**` for powers."""

    equations: dict
    initial: dict
    params: dict = field(default_factory=dict)
    impulses: tuple = ()
    past: dict = field(default_factory=dict)
    order: float | tuple = 1.0
    memory: str = "full"
    dt: float = 0.01
    horizon: float = HORIZON
    every: float = EVERY
    pace: float = 1.0  # its fastest rate, where that is far above 1
    way: str = "sweep"  # or solve, python, xla, checked

    @property
    def orders(self):
        return self.order if isinstance(self.order, tuple) else (self.order,) * len(self.equations)

    @property
    def fractional(self):
        return min(self.orders) < 1

    @property
    def delays(self):
        """The formulas of its delays."""
        pattern = rf"\b(?:{'|'.join(self.equations)})\(t - ([^()]+)\)"
        return sorted({delay for formula in self.equations.values() for delay in re.findall(pattern, formula)})

    def block(self):
        """The `model` block of a job."""
        block = {"equations": self.equations, "params": self.params, "initial": self.initial}
        block |= {"impulse": list(self.impulses), "past": self.past}
        return {key: value for key, value in block.items() if value}
