"""A model's text as plain Python functions, with each switch's value as an argument."""

import ast
import math
from dataclasses import replace
from functools import cache

import numpy as np

from generated.model import names_in

FUNCTIONS = {name: getattr(math, name) for name in ("sin", "cos", "tanh", "gamma", "pi")}
FUNCTIONS["exp"] = lambda x: math.exp(min(x, 60))  # a trial step may overshoot a spike
DIRECTIONS = {"up": (1,), "down": (-1,), "both": (1, -1)}


def expression(text):
    return ast.parse(str(text), mode="eval").body


class _Opened(ast.NodeTransformer):
    """Replaces switch k by its value `_v[k]`, which for sign and heaviside runs from 0 to 1, and delays by `_lag`."""

    def __init__(self, variables):
        self.variables, self.switches = list(variables), []

    def visit_Call(self, node):
        self.generic_visit(node)
        name, args = node.func.id, [ast.unparse(arg) for arg in node.args]
        if name in self.variables:
            return expression(f"_lag({self.variables.index(name)}, t, {ast.unparse(node.args[0].right)}, {name})")
        if name == "mod":
            turns = args[0] if args[1] == "1" else f"({args[0]})/({args[1]})"  # mod(x, 1) shares floor(x)'s surface
            return expression(f"({args[0]}) - ({args[1]})*{self._value('floor', turns)}")
        if name == "sign":
            return expression(f"2*{self._value(name, args[0])} - 1")
        return expression(self._value(name, args[0])) if name in ("heaviside", "floor") else node

    def _value(self, kind, argument):
        if (kind, argument) not in self.switches:
            self.switches.append((kind, argument))
        return f"_v[{self.switches.index((kind, argument))}]"


@cache
def _opened(variables, formulas):
    opener = _Opened(variables)
    return [ast.unparse(opener.visit(expression(formula))) for formula in formulas], opener.switches


@cache
def _code(arguments, variables, formulas):
    source = f"def made({arguments}):\n {', '.join(variables)}, = _u.tolist()\n return _array([{', '.join(formulas)}])"
    return compile(source, "<model>", "exec")


class Formulas:
    """`rhs(t, u, values, lag)`, `surfaces(t, u, lag)`, `levels(u)` and `jumps[k](u)`, on arrays."""

    def __init__(self, model):
        self.model, self.variables = model, tuple(model.equations)
        self.scope = FUNCTIONS | model.params | {"_array": np.array}
        sides, switches = _opened(self.variables, tuple(model.equations.values()))
        self.kinds = [kind for kind, _ in switches]
        self.rhs = self._function("t, _u, _v, _lag", sides)
        self.surfaces = self._function("t, _u, _lag", [argument for _, argument in switches])
        self.thresholds = [k for k, impulse in enumerate(model.impulses) if "when" in impulse]
        self.directions = [DIRECTIONS[model.impulses[k].get("direction", "up")] for k in self.thresholds]
        self.levels = self._function("_u", [model.impulses[k]["when"] for k in self.thresholds])
        self.jumps = [
            self._function("_u", [f"1.0*({impulse['jump'].get(name, name)})" for name in self.variables])
            for impulse in model.impulses
        ]
        self.delays = [self.number(delay) for delay in model.delays]
        self._pasts = [compile(str(model.past.get(x, model.initial[x])), "<past>", "eval") for x in self.variables]

    def _function(self, arguments, formulas):
        exec(_code(arguments, self.variables, tuple(formulas)), self.scope)
        return self.scope.pop("made")

    def number(self, formula, **names):
        return float(eval(str(formula), self.scope, names))

    def past(self, index, t):
        return eval(self._pasts[index], self.scope, {"t": t, "heaviside": lambda x: float(x >= 0)})

    def past_steps(self):
        """When the past jumps. The arguments of its switches are linear in t."""
        _, switches = _opened(self.variables, tuple(map(str, self.model.past.values())))
        ends = [(self.number(argument, t=0), self.number(argument, t=1)) for _, argument in switches]
        return [at_0 / (at_0 - at_1) for at_0, at_1 in ends]

    def calendar(self):
        """(time, impulse) for each timed impulse, to a little past the horizon."""
        entries = []
        for k, impulse in enumerate(self.model.impulses):
            if "period" in impulse:
                period, phase = self.number(impulse["period"]), self.number(impulse.get("phase", 0)) % 1 or 1
                entries += [((n + phase) * period, k) for n in range(int(self.model.horizon / period) + 2)]
        return entries


def nudged(model, size, also=()):
    """Moves the coefficients that place no threshold, switch or jump, so that a start or a landing on one stays so."""
    _, switches = _opened(tuple(model.equations), tuple(model.equations.values()))
    placing = names_in(*model.impulses, *model.past.values(), *model.delays, *(text for _, text in switches))
    moved = {
        name: value * (1 + size * (1, -0.7, 0.4)[k % 3])
        for k, (name, value) in enumerate(model.params.items())
        if name not in placing or name in also
    }
    return replace(model, params=model.params | moved)
