"""A System from equations given as text."""

import graphlib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from fracjax.errors import FracjaxWarning, InputError, unknown
from fracjax.models.expression import Expression
from fracjax.models.tokens import clean_name, is_name
from fracjax.system import Impulse, System


def from_text(
    equations: Mapping[str, str],
    initial: Any,
    params: Mapping[str, float] | None = None,
    define: Mapping[str, str] | None = None,
    impulse: Mapping[str, Any] | None = None,
    nonnegative: bool = False,
    name: str = "custom",
    angles: Sequence[str] = (),
) -> System:
    """The `model` block of a job file. docs/your-model.md describes it.

    `equations` gives each variable's right-hand side and `define` names sub-expressions. `impulse` has a `period`, and
    under `jump` the state after the jump for the variables that change.
    """
    params, define = dict(params or {}), dict(define or {})
    variables = tuple(equations)
    _check_names({"equations": variables, "params": tuple(params), "define": tuple(define)})
    known = [*variables, *params, *define, "t"]

    def parsed(section: str, texts: Mapping[str, Any]) -> dict[str, Expression]:
        return {key: Expression(f"model.{section}.{key}", str(text), known) for key, text in texts.items()}

    rates, parts = parsed("equations", equations), parsed("define", define)
    ordered = _in_order_of_need(parts)

    def needs(formulas: Mapping[str, Expression]) -> set[str]:
        used = set().union(*(formula.uses for formula in formulas.values()))
        for key in reversed(ordered):
            used |= parts[key].uses if key in used else set()
        return used

    def evaluator(formulas: Mapping[str, Expression]) -> Any:
        needed = needs(formulas)

        def evaluate(t: Any, u: Any, p: Mapping[str, Any]) -> list[Any]:
            values = {**p, **dict(zip(variables, u, strict=True)), "t": t}
            for key in filter(needed.__contains__, ordered):
                values[key] = parts[key](values)
            return [formulas[key](values) if key in formulas else values[key] for key in variables]

        return evaluate

    used, pulse = needs(rates), None
    if impulse is not None:
        if set(impulse) != {"period", "jump"}:
            raise InputError("model.impulse: give exactly `period` and `jump`.")
        for key in impulse["jump"]:
            if key not in variables:
                raise unknown("model.impulse.jump", "variable", key, variables)
        jumps = parsed("impulse.jump", impulse["jump"])
        if "t" in needs(jumps):
            raise InputError("model.impulse.jump: a jump cannot depend on t. Add a variable that counts the impulses.")
        jump = evaluator(jumps)
        pulse = Impulse(lambda u, p: jump(None, u, p), impulse["period"])
        used |= {*needs(jumps), impulse["period"]}
    if idle := [key for key in (*params, *define) if key not in used]:
        warnings.warn(f"model: no equation uses {', '.join(idle)}.", FracjaxWarning, stacklevel=2)
    spec: dict[str, Any] = {}
    system = System(evaluator(rates), variables, initial, params, pulse, nonnegative, name, spec=spec, angles=angles)
    spec |= {"name": name, "equations": _texts(rates), "define": _texts(parts), "params": dict(system.params)}
    spec |= {"initial": dict(zip(variables, system.initial, strict=True)), "nonnegative": bool(nonnegative)}
    if system.angles:
        spec["angles"] = list(system.angles)
    if pulse is not None:
        spec["impulse"] = {"period": pulse.period, "jump": _texts(jumps)}
    return system


def _texts(formulas: Mapping[str, Expression]) -> dict[str, str]:
    return {key: formula.text for key, formula in formulas.items()}


def _check_names(sections: Mapping[str, tuple[str, ...]]) -> None:
    seen = {"t": "the time"}
    for section, names in sections.items():
        for name in names:
            if not isinstance(name, str) or not is_name(name):
                raise InputError(
                    f"model.{section}: {name!r:.60} cannot be a name. "
                    "Use letters, digits and _, starting with a letter: "
                    "x, not dx/dt or x'."
                )
            if clean_name(name) in seen:
                raise InputError(f"model.{section}: '{name}' is already {seen[clean_name(name)]}. Rename it.")
            seen[clean_name(name)] = f"a name under {section}"


def _in_order_of_need(parts: Mapping[str, Expression]) -> list[str]:
    try:
        return list(
            graphlib.TopologicalSorter(
                {key: sorted(part.uses & parts.keys()) for key, part in parts.items()}
            ).static_order()
        )
    except graphlib.CycleError as error:
        raise InputError(
            f"model.define: {' -> '.join(error.args[1])} is a circle. Define one of them without the others."
        ) from None
