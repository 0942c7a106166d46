"""Changes that cannot matter. Each gives new models, and a way to read their answers as the originals'."""

import ast
import itertools
from collections import namedtuple
from dataclasses import replace

from generated.formulas import expression, nudged
from generated.model import names_in

# `undo(answer)` is a list of answers to the original. Events at multiples of `idle` are not compared.
Changed = namedtuple("Changed", "model undo idle", defaults=(lambda answer: [answer], None))


def _rewritten(formula, name, delayed=None):
    """`name(x)` gives the text for a name, and `delayed(x, delay)` for a delayed variable."""

    class Rewriter(ast.NodeTransformer):
        def visit_Name(self, node):
            return expression(name(node.id))

        def visit_Call(self, node):
            argument = node.args[0]
            text = delayed and isinstance(argument, ast.BinOp) and delayed(node.func.id, ast.unparse(argument.right))
            return expression(text) if text else ast.Call(node.func, [self.visit(each) for each in node.args], [])

    return ast.unparse(Rewriter().visit(expression(formula)))


def _columns(answer, pick):
    return replace(answer, u=pick(answer.u), event_u=pick(answer.event_u))


def idle(model, answer, turn):
    """An impulse that does nothing, at the instant that fracjax itself gave to an event."""
    times = [float(t) for t in (() if answer.event_t is None else answer.event_t) if t > 0.2] or [0.5]
    period, nothing = times[turn % min(2, len(times))], {"period": "idle", "phase": 0, "jump": {}}
    changed = replace(model, params=model.params | {"idle": period}, impulses=(*model.impulses, nothing))
    return Changed(changed, idle=period)


def twin(model, answer=None, turn=0):
    variables = list(model.equations)

    def copy(formula):
        return _rewritten(
            formula,
            lambda x: f"{x}_2" if x in variables else x,
            lambda x, delay: x in variables and f"{x}_2(t - {delay})",
        )

    def copies(formulas):
        return {f"{x}_2": copy(formula) for x, formula in formulas.items()}

    impulses = [
        each | {"jump": copies(each["jump"])} | ({"when": copy(each["when"])} if "when" in each else {})
        for each in model.impulses
    ]
    doubled = replace(
        model,
        equations=model.equations | copies(model.equations),
        initial=model.initial | {f"{x}_2": value for x, value in model.initial.items()},
        impulses=(*model.impulses, *impulses),
        past=model.past | copies(model.past),
        order=model.order * 2 if isinstance(model.order, tuple) else model.order,
    )
    n = len(variables)
    return Changed(doubled, lambda new: [_columns(new, lambda u: u[:, :n]), _columns(new, lambda u: u[:, n:])])


def units(model, answer, turn):
    """Another origin or scale for the first variable, or another unit of time. Powers of two keep ties exact."""
    big = 2.0**20
    origin, scale, clock = [(1, 1, 1), (0, 1 / big, 1), (0, 1, 1024), (0, big, 1), (0, 1, 1 / 1024)][turn % 5]
    variables = list(model.equations)
    first = variables[0]

    def old(x, text):
        return f"({text}/scale + origin)" if x == first else text

    def read(formula):
        return _rewritten(
            formula,
            lambda x: "(t/clock)" if x == "t" else old(x, x),
            lambda x, delay: x in variables and old(x, f"{x}(t - {delay}*clock)"),
        )

    def written(formulas):
        return {x: f"scale*({read(new)} - origin)" if x == first else read(new) for x, new in formulas.items()}

    impulses = [
        each
        | {"jump": written(each["jump"])}
        | ({"when": f"scale*({read(each['when'])})"} if "when" in each else {"period": f"{each['period']}*clock"})
        for each in model.impulses
    ]
    rates = {
        f"rate_{x}": clock**-order * (scale if x == first else 1)
        for x, order in zip(variables, model.orders, strict=True)
    }
    changed = replace(
        model,
        equations={x: f"rate_{x}*({read(formula)})" for x, formula in model.equations.items()},
        params=model.params | rates | {"origin": origin, "scale": scale, "clock": clock},
        initial=model.initial | {first: scale * (model.initial[first] - origin)},
        impulses=tuple(impulses),
        past=written(model.past),
        **{name: clock * getattr(model, name) for name in ("dt", "horizon", "every")},
    )
    rest = len(variables) - 1

    def undo(new):
        new = _columns(new, lambda u: u / ([scale] + [1] * rest) + ([origin] + [0] * rest))
        return [replace(new, t=new.t / clock, event_t=new.event_t / clock, failed_at=new.failed_at / clock)]

    return Changed(changed, undo)


def permuted(model, answer, turn):
    """The variables in reverse, and the impulses too if none reads what another writes."""
    commute = not any(a["jump"].keys() & names_in(b["jump"]) for a, b in itertools.permutations(model.impulses, 2))
    changed = replace(
        model,
        equations=dict(reversed(model.equations.items())),
        order=model.order[::-1] if isinstance(model.order, tuple) else model.order,
        impulses=model.impulses[::-1] if commute else model.impulses,
    )
    return Changed(changed, lambda new: [_columns(new, lambda u: u[:, ::-1])])


def nudge(model, answer, turn):
    """Coefficients, phases and delays move by 1e-9. A phase of 1 stays, since just above it is out of range."""
    phases = [each["phase"] for each in model.impulses if "period" in each and model.params[each["phase"]] < 1]
    return Changed(nudged(model, 1e-9 * (-1) ** turn, also=[*phases, *model.delays]))


def step(model, answer, turn):
    return Changed(replace(model, dt=model.dt * 0.937))


def _way(way):
    return lambda model, answer, turn: Changed(replace(model, way=way))


CHANGES = {change.__name__: change for change in (idle, twin, units, permuted, nudge, step)}
CHANGES |= {way: _way(way) for way in ("python", "solve", "xla", "checked")}
# Each of these compiles again, so a shape gets one. The count is odd, so that each meets both kinds of order.
_COMPILED = ("twin", "idle", "units", "solve", "twin", "permuted", "units", "idle", "python", "solve", "twin")


def changes_for(shape, seed):
    """The names of the changes that this shape's families take in turn, without end."""
    turn = shape.number + seed
    own = {7: "xla", 12: "checked"}.get(turn % 23) or _COMPILED[turn % len(_COMPILED)]
    if own == "idle" and shape.blank.memory == "restart":  # there it would wipe the memory
        own = "twin"
    if own in ("xla", "checked") or shape.blank.delays:  # slow to compile, or compiled for each length of delay
        return itertools.chain([own], itertools.cycle(["nudge", "step"]))
    return itertools.cycle([own, "nudge", own, "step"])
