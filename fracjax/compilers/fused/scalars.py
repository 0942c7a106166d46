"""JAX's elementwise primitives, on one entry. Each means what it does in XLA, at NaN, ±inf and ±0 too."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fracjax.compilers.fused import mathlib
from fracjax.compilers.fused.code import BOOL, Code, Unsupported, Value, constant

_C_FUNCTIONS = (
    "exp2 expm1 log log1p log2 pow cbrt sin cos tan asin acos atan atan2 sinh asinh acosh atanh erf erfc lgamma"
)
# Indices are worked out while compiling, so that an array read at a fixed place need not be in memory.
_FOLDED: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "lt", "le", "gt", "ge", "eq", "ne")},
    **{"min": min, "max": max, "and": operator.and_, "or": operator.or_},
}
_ON_TRUTHS = {"add": "or", "mul": "and"}  # LLVM would add them modulo 2


def apply(code: Code, name: str, *operands: Value, **params: Any) -> Value:
    """The primitive of this name."""
    if operands[0].dtype == BOOL:
        name = _ON_TRUTHS.get(name, name)
    if name in _FOLDED and operands[0].dtype.kind != "f" and all(each.known is not None for each in operands):
        folded = _FOLDED[name](*(each.known for each in operands))
        if isinstance(folded, bool):
            return constant(folded, BOOL)
        if abs(folded) < 2 ** (8 * operands[0].dtype.itemsize - 1):
            return constant(folded, operands[0].dtype)
    return RULES[name](code, *operands, **params)


def _alike(code: Code, *operands: Value) -> list[Value]:
    varies = any(each.varies for each in operands)
    return [code.widen(each, varies) for each in operands]


def _instruction(code: Code, opcode: str, a: Value, b: Value, dtype: np.dtype | None = None) -> Value:
    a, b = _alike(code, a, b)
    return code.compute(f"{opcode} {code.typed(a)}, {b.text}", dtype or a.dtype, a.varies, (a, b))


def _intrinsic(name: str, code: Code, *operands: Value, **_: Any) -> Value:
    first, *_rest = alike = _alike(code, *operands)
    return code.call(f"llvm.{name}.{code.suffix(first.dtype, first.varies)}", alike, first.dtype, first.varies)


def _c_function(name: str, code: Code, *operands: Value, **_: Any) -> Value:
    return mathlib.call(code, name, _alike(code, *(convert(code, each, operands[0].dtype) for each in operands)))


def _arithmetic(opcode: str, code: Code, a: Value, b: Value, **_: Any) -> Value:
    # `contract` lets a product and a sum become one instruction, as XLA does.
    return _instruction(code, f"f{opcode} contract" if a.dtype.kind == "f" else opcode, a, b)


def _bitwise(opcode: str, code: Code, a: Value, b: Value) -> Value:
    return _instruction(code, opcode, a, b)


def _compare(relation: str, code: Code, a: Value, b: Value) -> Value:
    if a.dtype.kind == "f":  # NaN is unequal to everything, and no other relation holds of it
        return _instruction(code, "fcmp une" if relation == "ne" else f"fcmp o{relation}", a, b, BOOL)
    return _instruction(code, f"icmp {'' if relation in ('eq', 'ne') else _signedness(a.dtype)}{relation}", a, b, BOOL)


def _signedness(dtype: np.dtype) -> str:
    """As LLVM spells it, of a type of whole numbers."""
    return "s" if dtype.kind == "i" else "u"


def select(code: Code, test: Value, if_true: Value, if_false: Value) -> Value:
    if test.known is not None:
        return if_true if test.known else if_false
    if_true, if_false = _alike(code, code.widen(if_true, test.varies), if_false)
    text = f"select {code.typed(test)}, {code.typed(if_true)}, {code.typed(if_false)}"
    return code.compute(text, if_true.dtype, if_true.varies, (test, if_true, if_false))


def _select_n(code: Code, which: Value, chosen: Value, *others: Value) -> Value:
    for number, other in enumerate(others, start=1):
        test = which if which.dtype == BOOL else apply(code, "ge", which, constant(number, which.dtype))
        chosen = select(code, test, other, chosen)
    return chosen


def _extreme(name: str, code: Code, a: Value, b: Value) -> Value:
    if a.dtype.kind == "f":
        return _intrinsic(f"{name}imum", code, a, b)  # these pass NaN on
    return _intrinsic(_signedness(a.dtype) + name, code, a, b)


def clamp(code: Code, low: Value, x: Value, high: Value) -> Value:
    return apply(code, "min", apply(code, "max", x, low), high)


def _whole_division(code: Code, opcode: str, a: Value, b: Value, by_zero: Value, by_minus_one: Value) -> Value:
    """A processor traps on a division by 0, and on the least integer divided by -1."""
    if a.known is not None and b.known is not None and a.known >= 0 and b.known > 0:
        return constant(a.known // b.known if opcode == "div" else a.known % b.known, a.dtype)
    opcode, zero = _signedness(a.dtype) + opcode, apply(code, "eq", b, constant(0, b.dtype))
    minus_one = apply(code, "eq", b, constant(-1, b.dtype)) if a.dtype.kind == "i" else constant(False, BOOL)
    safe = select(code, apply(code, "or", zero, minus_one), constant(1, b.dtype), b)
    return select(code, zero, by_zero, select(code, minus_one, by_minus_one, _instruction(code, opcode, a, safe)))


def _divide(code: Code, a: Value, b: Value) -> Value:
    if a.dtype.kind != "f":
        return _whole_division(code, "div", a, b, constant(-1, a.dtype), _negate(code, a))
    if b.known is not None and 1e-30 < abs(b.known) < 1e30:  # as XLA does: a product is several times faster
        return apply(code, "mul", a, constant(1 / b.known, b.dtype))
    return _arithmetic("div", code, a, b)


def _remainder(code: Code, a: Value, b: Value) -> Value:
    if a.dtype.kind == "f":
        return _c_function("fmod", code, a, b)
    return _whole_division(code, "rem", a, b, a, constant(0, a.dtype))


def _shift(opcode: str, code: Code, a: Value, by: Value) -> Value:
    """A shift by the whole width or more leaves only the sign, or nothing."""
    last_bit = constant(8 * a.dtype.itemsize - 1, a.dtype)
    too_far = _instruction(code, "icmp ugt", by, last_bit, BOOL)
    shifted = _instruction(code, opcode, a, select(code, too_far, last_bit, by))
    return shifted if opcode == "ashr" else select(code, too_far, constant(0, a.dtype), shifted)


def _negate(code: Code, x: Value) -> Value:
    if x.dtype.kind == "f":
        return code.compute(f"fneg {code.typed(x)}", x.dtype, x.varies, [x])
    return apply(code, "sub", constant(0, x.dtype), x)


def _absolute(code: Code, x: Value) -> Value:
    return _intrinsic("fabs", code, x) if x.dtype.kind == "f" else apply(code, "max", x, _negate(code, x))


def _sign(code: Code, x: Value) -> Value:
    zero, one, minus_one = (constant(number, x.dtype) for number in (0, 1, -1))
    return select(code, apply(code, "gt", x, zero), one, select(code, apply(code, "lt", x, zero), minus_one, x))


def _integer_pow(code: Code, x: Value, y: int) -> Value:
    if y < 0:
        return _divide(code, constant(1, x.dtype), _integer_pow(code, x, -y))
    if y < 2:
        return x if y else constant(1, x.dtype)
    power = _integer_pow(code, apply(code, "mul", x, x), y // 2)
    return apply(code, "mul", x, power) if y % 2 else power


def convert(code: Code, x: Value, new_dtype: np.dtype, **_: Any) -> Value:
    old, new = x.dtype, new_dtype
    if old == new:
        return x
    if x.known is not None and (0 if new.kind == "u" else -(2**31)) <= x.known < 2**31 and new.itemsize >= 4:
        return constant(x.known, new)
    if new == BOOL:
        return apply(code, "ne", x, constant(0, old))
    if old.kind == "f" and new.kind != "f":  # NaN becomes 0, and what is too large the largest integer
        name = f"llvm.fpto{_signedness(new)}i.sat.{code.suffix(new, x.varies)}.{code.suffix(old, x.varies)}"
        return code.call(name, [x], new, x.varies)
    if old.kind == "f":
        opcode = "fpext" if new.itemsize > old.itemsize else "fptrunc"
    elif new.kind == "f":
        opcode = f"{_signedness(old)}itofp"
    elif old == BOOL or new.itemsize > old.itemsize:
        opcode = "sext" if old.kind == "i" else "zext"
    else:
        opcode = "trunc" if new.itemsize < old.itemsize else "bitcast"
    return cast(code, opcode, x, new)


def cast(code: Code, opcode: str, x: Value, dtype: np.dtype) -> Value:
    return code.compute(f"{opcode} {code.typed(x)} to {code.type(dtype, x.varies)}", dtype, x.varies, [x])


def _bitcast(code: Code, x: Value, new_dtype: np.dtype) -> Value:
    if new_dtype.itemsize != x.dtype.itemsize:
        raise Unsupported("a bit cast between sizes")
    return cast(code, "bitcast", x, new_dtype)


def _across_lanes(reduction: str, code: Code, x: Value) -> Value:
    if not x.varies:
        return x
    return code.call(f"llvm.vector.reduce.{reduction}.{code.suffix(x.dtype, True)}", [x], x.dtype, False)


RULES: dict[str, Callable[..., Value]] = {
    **{name: partial(_c_function, name) for name in _C_FUNCTIONS.split()},
    **{name: partial(_arithmetic, name) for name in ("add", "sub", "mul")},
    **{name: partial(_bitwise, name) for name in ("and", "or", "xor")},
    **{name: partial(_compare, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    **{name: partial(_intrinsic, name) for name in ("sqrt", "floor", "ceil")},
    **{name: partial(_extreme, name) for name in ("min", "max")},
    "abs": _absolute,
    "add_any": partial(_arithmetic, "add"),
    "bitcast_convert_type": _bitcast,
    "clamp": clamp,
    "convert_element_type": convert,
    "div": _divide,
    "in_any_lane": partial(_across_lanes, "or"),
    "integer_pow": _integer_pow,
    "is_finite": lambda code, x: apply(code, "lt", _absolute(code, x), constant(math.inf, x.dtype)),
    "most_in_any_lane": partial(_across_lanes, "smax"),
    "neg": _negate,
    "not": lambda code, x: apply(code, "xor", x, constant(-1, x.dtype)),
    "population_count": partial(_intrinsic, "ctpop"),
    "rem": _remainder,
    "round": lambda code, x, rounding_method: _intrinsic("roundeven" if rounding_method else "round", code, x),
    "rsqrt": lambda code, x, **_: _divide(code, constant(1, x.dtype), apply(code, "sqrt", x)),
    "select_n": _select_n,
    "shift_left": partial(_shift, "shl"),
    "shift_right_arithmetic": partial(_shift, "ashr"),
    "shift_right_logical": partial(_shift, "lshr"),
    "sign": _sign,
    "square": lambda code, x: apply(code, "mul", x, x),
}
