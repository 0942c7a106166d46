"""Shapes, which compile once, and the models that they hold."""

import itertools
import random
from dataclasses import dataclass, replace

from generated.model import Model, names_in
from generated.parts import CORES, EXTRAS, FAMILIES, timed

ORDERS = (0.7, 0.8, 0.9, 0.95, 0.99)
MEMORIES = ("full", "restart", "carried")


@dataclass(frozen=True)
class Shape:
    name: str
    number: int
    blank: Model  # all but the numbers
    menus: dict
    orders: str  # whole, equal, unequal, or mixed, which has some at 1

    def family(self, rng):
        """About six models on a grid of two axes, which one sweep can solve."""
        rough = rng.random() < 0.15  # no round numbers, so that events fall anywhere in a step

        def value(choice):
            return float(round(choice * rng.uniform(0.9, 1), 4) if rough and choice > 1e-6 else choice)

        numbers = {name: value(rng.choice(menu)) for name, menu in self.menus.items()}
        if rough:
            numbers |= {x: round(numbers[x] + rng.uniform(0.01, 0.05), 4) for x in self.blank.equations}
        choices = {name: sorted(set(menu)) for name, menu in self.menus.items() if len(set(menu)) > 1}
        axes = {
            name: [value(choice) for choice in rng.sample(choices[name], min(size, len(choices[name])))]
            for name, size in zip(rng.sample(sorted(choices), 2), (3, 2), strict=True)
        }
        blank = replace(self.blank, order=self._order(rng))
        points = [numbers | dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]
        return [
            replace(
                blank,
                initial={name: point[name] for name in blank.equations},
                params={name: number for name, number in point.items() if name not in blank.equations},
            )
            for point in points
        ]

    def _order(self, rng):
        if self.orders in ("whole", "equal"):
            return 1.0 if self.orders == "whole" else rng.choice(ORDERS)
        pair = rng.sample(ORDERS[:4], 2)
        if self.orders == "mixed":
            pair[self.number // 2 % 2] = 1.0
        return tuple(pair[k % 2] for k in range(len(self.blank.equations)))


def shape(number, seed):
    """Each core in turn, at order 1 and then below it, with extras that the seed chooses."""
    rng = random.Random(f"shape {seed} {number}")
    title, core = list(CORES.items())[number // 2 % len(CORES)]
    fractional = number % 2 == 1
    offers = [[name for name in family if name in core.extras] for family in FAMILIES]
    extras = [
        rng.choice(names) for names, odds in zip(offers, (0.6, 0.3, 0.5), strict=True) if names and rng.random() < odds
    ]
    equations, impulses, past = dict(core.equations), list(core.impulses), dict(core.past)
    menus = core.menus | (core.below if fractional else {})
    driven = core.driven.split() or [next(iter(equations))]
    for extra in map(EXTRAS.get, extras):
        menus |= extra.menus
        for x in driven:
            equations[x] += f" + {extra.term.format(x=x)}" if extra.term else ""
            past |= {x: extra.past} if extra.past else {}
        for period, phase, jump in extra.impulses:
            impulse = timed(period, phase, **{x: jump.format(x=x) for x in driven})
            impulses.insert(rng.randint(0, len(impulses)), impulse)
    memory = MEMORIES[(number // 2 + seed) % 3] if fractional and impulses else "full"
    mixes = any(names_in(new) & (equations.keys() - {x}) for each in impulses for x, new in each["jump"].items())
    unequal = len(equations) > 1 and not (mixes and memory == "carried") and rng.random() < 0.35
    orders = "whole" if not fractional else rng.choice(("unequal", "mixed")) if unequal else "equal"
    name = "+".join([title, *extras]) + (f"/{memory}" if fractional else "") + f"/{orders}" * (fractional and unequal)
    blank = Model(equations, {}, impulses=tuple(impulses), past=past, memory=memory, pace=core.pace)
    return Shape(f"{number}:{name}", number, blank, menus, orders)
