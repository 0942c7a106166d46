"""The equilibria of an autonomous system in a box."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fracjax import checks
from fracjax.compilers.engines import OnHost
from fracjax.errors import InputError, unknown, warn
from fracjax.methods.options import Method
from fracjax.models.system import System, require_system
from fracjax.models.times import Times
from fracjax.models.traced.model import Model
from fracjax.stability import criteria
from fracjax.stability.conserved import conserved_sums, pull_onto
from fracjax.stability.delayed import Linearisation, linearisations
from fracjax.stability.roots import Pin, Roots

JUMPS_LEFT_OUT = "The impulses are left out: these are the equilibria of the flow between jumps."
_PROBES = 3  # states at which a conserved sum must hold
_MOST = 256  # equilibria for one set of parameters


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state where f = 0, with its linearisation.

    With delays, `jacobian` and `eigenvalues` are those of the model with every delay at 0. Only `verdict` counts them.
    """

    state: np.ndarray
    jacobian: np.ndarray
    order: np.ndarray | None = None
    conserved: np.ndarray | None = None  # (k, d) the weights of the sums that keep their initial values
    delayed: Linearisation | None = None  # if some delay is above 0

    @property
    def eigenvalues(self) -> np.ndarray:
        """Within the conserved set, so without the zero that each conserved sum gives."""
        if self.conserved is None or len(self.conserved) == len(self.state):
            return np.sort_complex(np.linalg.eigvals(self.jacobian))
        along = np.linalg.svd(self.conserved)[2][len(self.conserved) :]
        return np.sort_complex(np.linalg.eigvals(along @ self.jacobian @ along.T))

    @property
    def critical_order(self) -> float:
        """With one order for all variables, it is stable below this order and unstable above. NaN with delays."""
        if self.delayed:
            return np.nan
        return float(criteria.critical_order(self.eigenvalues))

    @property
    def type(self) -> str:
        """Node, focus, saddle and so on, at order 1."""
        return "delayed" if self.delayed else criteria.kind(self.eigenvalues)

    def verdict(self, order: Any = None) -> str:
        """ "stable", "unstable" or "undecided" at an order, or at one order for each variable."""
        if order is None and self.order is None:
            raise InputError("order: give the order at which to judge stability.")
        names = [str(i) for i in range(len(self.state))]
        orders = np.array(checks.orders(self.order if order is None else order, names))
        return self.delayed.verdict(orders) if self.delayed else criteria.verdict(self.pinned_jacobian(orders), orders)

    def pinned_jacobian(self, orders: np.ndarray) -> np.ndarray:
        """With the zero eigenvalue of each sum that these orders conserve made negative."""
        if self.conserved is None or any(np.ptp(orders[np.abs(c) > 1e-9 * np.abs(c).max()]) for c in self.conserved):
            return self.jacobian
        unit = np.ones(len(self.state))
        return self.jacobian - pull_onto(np.linalg.qr(self.conserved.T)[0].T, unit, self.jacobian)


def equilibria(
    system: System,
    params: Mapping[str, float] | None = None,
    *,
    order: Any = None,
    box: Any = None,
    starts: int = 4096,
    engine: str = "auto",
) -> list[Equilibrium]:
    """Every equilibrium that Newton's method reaches from `starts` points of a box, its faces included.

    `box` gives (low, high) for each variable, as a sequence or by name. By default it reaches 1000 times the initial
    state's size (at least 1000) either side of 0, or from 0 if the system is `nonnegative`. Sums that the equations
    conserve are held at their values in the system's initial state.
    """
    search = Search(require_system(system), box, starts, engine)
    orders = None if order is None else np.array(checks.orders(order, system.variables))
    values = {name: np.array([value]) for name, value in system.with_defaults(params).items()}
    return [replace(each, order=orders) for each in search.run(values, 1, orders)[0]]


class Search:
    """A box, and a fixed spread of starting points in it."""

    def __init__(self, system: System, box: Any, starts: int, engine: str) -> None:
        self.system, self.model = system, Model.of(system)
        self.newton = Roots(self.model.rhs, OnHost(Method(engine=engine).engine))
        self.initial = np.array(system.initial)
        if self.newton.rhs.uses_time:
            raise InputError("system: its right-hand side depends on t, so it has no equilibria. Remove the forcing.")
        if system.impulse is not None:
            warn(JUMPS_LEFT_OUT)
        self.scale = np.where(np.array(system.initial) != 0, np.abs(system.initial), 1.0)
        self.low, self.high = search_box(system, box).T
        count, random = checks.whole("starts", starts, 1, 10**6), np.random.default_rng(0)
        shape = count, len(self.scale)
        # A third of the starts are even over the box. The rest are even in log |u|, and some lie on a face.
        even = random.uniform(self.low, self.high, shape)
        reach = np.log(np.maximum(np.abs(self.low), np.abs(self.high)))
        sizes = np.exp(random.uniform(np.minimum(np.log(1e-3 * self.scale), reach - 1), reach, shape))
        signed = sizes * np.where(self.low < 0, random.choice([-1, 1], shape), 1) * (random.random(shape) > 0.25)
        usable = (np.arange(count) % 3 > 0)[:, None] & (self.low <= signed) & (signed <= self.high)
        self.starts = np.where(usable, signed, even)

    def run(self, params: Mapping[str, np.ndarray], count: int, orders: np.ndarray | None) -> list[list[Equilibrium]]:
        """The distinct equilibria for each of `count` sets of parameters. `orders` (d,) decide what is conserved."""
        each, size = self.starts.shape
        sums, pulls = self._conserved(params, count, np.ones(size) if orders is None else orders)
        batch, found = max(1, 2**17 // (each * size**2)), []
        for at in range(0, count, batch):
            sets = np.arange(at, min(at + batch, count))
            starts, values = np.tile(self.starts, (len(sets), 1)), {k: v[sets].repeat(each) for k, v in params.items()}
            pin = Pin(
                np.broadcast_to(self.initial, starts.shape), pulls[sets].repeat(each, 0), np.zeros(starts.shape, bool)
            )
            arrays = (np.split(array, len(sets)) for array in self.newton.find(starts, self.scale, values, pin))
            for number, *of_one in zip(sets, *arrays, strict=True):
                conserved, pull = sums[number] if len(sums[number]) else None, pulls[number]
                found.append(
                    [Equilibrium(root, pinned + pull, None, conserved) for root, pinned in self._distinct(*of_one)]
                )
        return self._with_delays(found, params) if self.model.delays else found

    def _with_delays(self, found: list[list[Equilibrium]], params: Mapping[str, np.ndarray]) -> list[list[Equilibrium]]:
        sets = np.repeat(np.arange(len(found)), [len(roots) for roots in found])
        if not sets.size:
            return found
        values = {name: column[sets] for name, column in params.items()}
        states = [each.state for roots in found for each in roots]
        delays = Times.of(self.system, values, len(sets)).delays
        linear = iter(linearisations(self.model, self.newton.on_host, np.array(states), values, delays))
        return [
            [replace(each, delayed=own) if own.delays.any() else each for each, own in zip(roots, linear, strict=False)]
            for roots in found
        ]

    def _conserved(
        self, params: Mapping[str, np.ndarray], count: int, orders: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """For each set of parameters, its conserved sums and the pull that holds them."""
        nearby = self.initial + self.scale * np.random.default_rng(0).uniform(0.1, 2, (_PROBES, len(self.scale)))
        jacobians = np.stack([self.newton.jacobians(np.tile(state, (count, 1)), params) for state in nearby], axis=1)
        sums = [conserved_sums(each, self.scale, orders) for each in jacobians]
        return sums, np.stack([pull_onto(one, self.scale, each[0]) for one, each in zip(sums, jacobians, strict=True)])

    def _distinct(
        self, roots: np.ndarray, jacobians: np.ndarray, multiple: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        slack = 1e-12 * self.scale
        left = np.flatnonzero(((self.low - slack <= roots) & (roots <= self.high + slack)).all(axis=1))
        left = left[np.argsort(-(roots[left] == 0).sum(axis=1), kind="stable")]  # of twins, keep the one on a face
        kept = []
        while left.size:
            root, jacobian, is_multiple = roots[left[0]], jacobians[left[0]], multiple[left[0]]
            kept.append((root, _made_singular(jacobian) if is_multiple else jacobian))
            blur = 1e-4 if is_multiple else 1e-7  # rounding smears a triple root over about 1e-5
            left = left[(np.abs(roots[left] - root) > blur * (np.abs(root) + 1e-2 * self.scale)).any(axis=1)]
            if len(kept) > _MOST:
                raise InputError(
                    f"box: it holds over {_MOST} equilibria, or a whole curve of them. "
                    "Give a smaller box, or remove a variable that a conserved quantity fixes."
                )
        return sorted(kept, key=lambda pair: tuple(np.round(pair[0] / self.scale, 8)))


def _made_singular(jacobian: np.ndarray) -> np.ndarray:
    """The nearest singular matrix. At a multiple root, rounding alone would give the zero eigenvalue a sign."""
    left, sizes, right = np.linalg.svd(jacobian)
    return (left[:, :-1] * sizes[:-1]) @ right[:-1]


def search_box(system: System, box: Any) -> np.ndarray:
    """(d, 2) the bounds that were given, and the default ones for the other variables."""
    reach = 1000 * np.maximum(np.abs(system.initial), 1.0)
    bounds = np.stack([0 * reach if system.nonnegative else -reach, reach], axis=1)
    bounds[system.is_angle] = np.array([-np.pi, np.pi]) + 1e-6  # π once, and -π not again
    if box is not None and not isinstance(box, Mapping):
        pairs = checks.numbers("box", box)
        if pairs.shape not in (bounds.shape, (2,)):
            raise InputError(f"box: give (low, high) for each of {', '.join(system.variables)}.")
        box = dict(zip(system.variables, np.broadcast_to(pairs, bounds.shape), strict=True))
    for name, given in (box or {}).items():
        if name not in system.variables:
            raise unknown("box", "variable", name, system.variables)
        pair = checks.numbers(f"box.{name}", given)
        if pair.shape != (2,) or pair[0] >= pair[1]:
            raise InputError(f"box.{name}: give (low, high), with low below high.")
        bounds[system.variables.index(name)] = pair
    return bounds
