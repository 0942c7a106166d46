"""Arithmetic given as text. It is parsed against a whitelist into a list of operations, and never executed as code."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from fracjax import limits
from fracjax.environment.lazy import LazyModule
from fracjax.errors import InputError, hint
from fracjax.models.text.tokens import Token, clean_name, pointing, tokenise

jnp, special = LazyModule("jax.numpy"), LazyModule("jax.scipy.special")

_SAME_NAME = "exp expm1 log log1p log2 log10 sqrt cbrt abs sign floor ceil sin cos tan sinh cosh tanh"
_INVERSES = "sin cos tan sinh cosh tanh"
# name -> (arguments, its name in NumPy and JAX)
_FUNCTIONS: dict[str, tuple[int, str]] = {
    **{name: (1, name) for name in _SAME_NAME.split()},
    **{prefix + name: (1, "arc" + name) for name in _INVERSES.split() for prefix in ("a", "arc")},
    "ln": (1, "log"),
    "heaviside": (1, "heaviside"),
    "gamma": (1, "gamma"),
    "erf": (1, "erf"),
    "min": (2, "minimum"),
    "max": (2, "maximum"),
    "pow": (2, "power"),
    "mod": (2, "mod"),
    "atan2": (2, "arctan2"),
}
_OPERATORS = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide"}
_CONSTANTS = {"pi": math.pi, "π": math.pi}
_CLOSERS = {"(": ")", "[": "]"}
_SPECIAL: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {  # for numbers, and for traced values
    "heaviside": (lambda x: np.heaviside(x, 1.0), lambda x: jnp.where(x >= 0, 1.0, 0.0)),
    "gamma": (
        np.vectorize(lambda x: math.gamma(x) if x < 171 and (x > 0 or x % 1 > 0) else math.nan),
        lambda x: special.gamma(x),
    ),
    "erf": (np.vectorize(math.erf), lambda x: special.erf(x)),
}


class Lag(NamedTuple):
    """A variable at an earlier time. Its value is looked up like a name's."""

    variable: str
    delay: str  # a formula


class Expression:
    """A parsed formula in the given names. Call it with their values: NumPy's, or traced by JAX.

    The names in `delayable` may be read at an earlier time, as in x(t - tau).
    """

    def __init__(self, field: str, text: str, names: Collection[str], delayable: Collection[str] = ()) -> None:
        if len(text) > limits.EXPRESSION_LENGTH:
            raise InputError(
                f"{field}: is over the limit of {limits.EXPRESSION_LENGTH:,} characters. Name its parts under `define`."
            )
        self.text = text
        self._program = _Parser(field, text, {clean_name(name): name for name in names}, delayable).parse()
        self.uses = {item for kind, item in self._program if kind == "name"}
        self.lags: list[Lag] = [item for kind, item in self._program if kind == "lag"]

    def __call__(self, values: Mapping[Any, Any]) -> Any:
        stack: list[Any] = []
        for kind, item in self._program:
            if kind == "number":
                stack.append(np.float64(item))
            elif kind in ("name", "lag"):
                stack.append(values[item])
            else:
                count, name = item
                stack[-count:] = [_apply(name, stack[-count:])]
        return stack[0]


def _apply(name: str, arguments: list[Any]) -> Any:
    plain = all(isinstance(each, float | int | np.ndarray | np.generic) for each in arguments)
    if plain:
        with np.errstate(all="ignore"):
            function = _SPECIAL[name][0] if name in _SPECIAL else getattr(np, name)
            return np.asarray(function(*(np.asarray(each, float) for each in arguments)))[()]
    if name == "power" and isinstance(arguments[1], float) and arguments[1].is_integer() and abs(arguments[1]) <= 64:
        return arguments[0] ** int(arguments[1])  # repeated multiplication, as for x**2 in Python
    return (_SPECIAL[name][1] if name in _SPECIAL else getattr(jnp, name))(*arguments)


def constant(field: str, text: str) -> float:
    """The value of a number as people write it: 1e-3, -.5, 8/3 or 2*pi."""
    if re.search(r"[\d.]\s+[-+−]?[\d.]", text):  # MATLAB's [1 -2] must not become a subtraction
        raise InputError(f"{field}: '{text:.60}' looks like several numbers. Put commas between them, as in [1, -2].")
    if re.search(r"\d\s*:|(lin|log)space", text):
        raise InputError(f"{field}: write a range as {{start: 0, stop: 1, num: 11}}, not {text:.60}.")
    is_no_number = text.strip().lstrip("+-.").lower() in ("nan", "inf", "infinity")
    value = math.nan if is_no_number else float(Expression(field, text, ())({}))
    if not math.isfinite(value):
        raise InputError(f"{field}: '{text:.60}' is NaN or infinite. Give a finite number.")
    return value


def quantity(field: str, text: str, params: Collection[str]) -> str | float | Expression:
    """A parameter's name, a number, or a formula of the parameters."""
    if text in params:
        return text
    formula = Expression(field, text, params)
    return formula if formula.uses else constant(field, text)


class _Parser:
    """Recursive descent to postfix: sum > product > sign > power > atom. So -x^2 is -(x^2), and a^b^c is a^(b^c)."""

    def __init__(self, field: str, text: str, names: Mapping[str, str], delayable: Collection[str]) -> None:
        self.field, self.text, self.names, self.delayable = field, text, names, delayable
        self.tokens = tokenise(field, text)
        self.position = self.depth = 0
        self.program: list[tuple[str, Any]] = []

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def error(self, token: Token, message: str) -> InputError:
        return pointing(self.field, self.text, token.at, message)

    def parse(self) -> list[tuple[str, Any]]:
        self.sum()
        if self.next.kind != "end":
            raise self.unexpected()
        return self.program

    def sum(self) -> None:
        self.chain(("+", "-"), lambda: self.chain(("*", "/"), self.signed))

    def chain(self, signs: tuple[str, str], operand: Callable[[], None]) -> None:
        operand()
        while self.next.kind in signs:
            sign = self.take().kind
            operand()
            self.program.append(("call", (2, _OPERATORS[sign])))

    def signed(self) -> None:
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            raise self.error(self.next, f"nested over {limits.EXPRESSION_DEPTH} deep. Name its parts under `define`.")
        if self.next.kind in ("+", "-"):
            negative = self.take().kind == "-"
            self.signed()
            self.program += [("call", (1, "negative"))] * negative
        else:
            self.atom()
            if self.next.kind == "^":
                self.take()
                self.signed()
                self.program.append(("call", (2, "power")))
        self.depth -= 1

    def atom(self) -> None:
        token = self.take()
        if token.kind == "number":
            self.program.append(("number", float(token.text)))
        elif token.kind in _CLOSERS:
            self.sum()
            self.close(token)
        elif token.kind != "name":
            raise self.error(token, "a number, a name or a bracket is missing here.")
        elif self.names.get(token.text) in self.delayable and self.ahead(2) == ["(", "t"]:
            self.lag(token)
        elif token.text in self.names:  # the user's own names come first, so `gamma` and `pi` may be parameters
            self.program.append(("name", self.names[token.text]))
        elif token.text in _CONSTANTS:
            self.program.append(("number", _CONSTANTS[token.text]))
        elif token.text in _FUNCTIONS and self.next.kind == "(":
            self.call(token)
        else:
            raise self.error(token, self.unknown(token.text))

    def ahead(self, count: int) -> list[str]:
        return [each.text if each.kind == "name" else each.kind for each in self.tokens[self.position :][:count]]

    def lag(self, name: Token) -> None:
        opener, before = self.take(), len(self.program)
        terms = self.tokens[self.position + 1 :]
        self.sum()
        count = terms.index(self.next)
        self.close(opener)
        is_one_term = not any(token.kind in ("+", "-") for token in terms[1:count])
        del self.program[before:]
        variable, rest = self.names[name.text], self.text[terms[0].at : terms[count].at].strip()
        if count and terms[0].kind != "-":
            fault = "looks into the future" if terms[0].kind == "+" else "is not a constant delay"
            raise self.error(terms[0], f"{name.text}(t {rest}) {fault}. Write {name.text}(t - delay).")
        delay = rest[1:].strip() if is_one_term else f"-({rest})"
        self.program.append(("lag", Lag(variable, delay)) if count else ("name", variable))

    def call(self, name: Token) -> None:
        opener, given = self.take(), 1
        self.sum()
        while self.next.kind == ",":
            self.take()
            self.sum()
            given += 1
        self.close(opener)
        if given != _FUNCTIONS[name.text][0]:
            raise self.error(
                name, f"{name.text} takes {_FUNCTIONS[name.text][0]} argument(s), got {given}. Decimals take a point."
            )
        self.program.append(("call", _FUNCTIONS[name.text]))

    def close(self, opener: Token) -> None:
        if self.next.kind in ("end", ")", "]") and self.next.kind != _CLOSERS[opener.kind]:
            raise self.error(opener, f"this bracket is never closed. Add '{_CLOSERS[opener.kind]}'.")
        if self.next.kind != _CLOSERS[opener.kind]:
            raise self.unexpected()
        self.take()

    def unexpected(self) -> InputError:
        token, before = self.next, self.tokens[self.position - 1]
        if token.kind in (")", "]"):
            return self.error(token, "this bracket closes nothing. Remove it, or open it earlier.")
        if token.kind == ",":
            after = self.tokens[self.position + 1]
            if before.kind == after.kind == "number":
                return self.error(
                    token, f"a comma is ambiguous here. For a decimal comma write {before.text}.{after.text}."
                )
            return self.error(token, "a comma belongs only between a function's arguments.")
        if before.kind == "name" and self.ahead(3) == ["(", "t", ")"]:
            return self.error(token, f"write {before.text}, not {before.text}(t).")
        if before.kind == "name" and self.ahead(3) == ["(", "t", "-"]:
            what = "only a variable can be delayed" if self.delayable else "a delay belongs only in the equations"
            return self.error(token, f"{what}. If this is a product, write {before.text}*(.")
        return self.error(token, f"an operator is missing. To multiply, write {before.text}*{token.text}.")

    def unknown(self, name: str) -> str:
        if self.next.kind == "(":
            return f"unknown function '{name}'. {hint(name, _FUNCTIONS)}"
        if not self.names:
            return f"expected a number, such as 0.5, 1e-3, 8/3 or 2*pi, but found '{name}'."
        for cut in range(1, len(name)):
            if name[:cut] in self.names and name[cut:] in self.names:
                return f"unknown name '{name}'. To multiply, write {name[:cut]}*{name[cut:]}."
        extra = (
            "For e^x write exp(x). "
            if name == "e"
            else f"For the function write {name}(...). "
            if name in _FUNCTIONS
            else ""
        )
        return f"unknown name '{name}'. Give it a value under params. {extra}{hint(name, self.names.values())}"
