"""A user's function as a program that nothing can change afterwards, with a list of all that it computes with.

JAX keeps a reference to each array that a function reads, and the first trace of each named branch, loop body and
jitted helper. So the function is traced past those caches, and every array in the trace is copied.
"""

import gc
import itertools
import weakref
from collections.abc import Callable, Mapping
from enum import Enum
from types import FunctionType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.extend.linear_util import wrap_init
from jax.sharding import AbstractMesh, Mesh

from fracjax.checks import is_traced

_attempt, _attempts = jax.make_user_context(), itertools.count()  # no cache of JAX holds across two of its values
_DERIVATIVES = 2  # the solver takes at most the slope of a tangent
_PLAIN = (type(None), int, float, complex, str, bytes, slice, type, Enum, np.dtype, np.generic, Mesh, AbstractMesh)
# Functions that an operation carries, but whose effect shows in its text or in that of its derivative.
_SHOWN = {"reduce": {"computation"}, "remat2": {"policy"}, "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"}}


class NarrowedArray(Exception):
    """The function reads a NumPy array, of which JAX will give only an old copy in 32 bits."""


class Frozen(NamedTuple):
    program: Any  # a closed jaxpr
    constants: tuple[np.ndarray, ...]  # at every depth, those of custom derivatives too
    captures_tracer: bool  # it reads a value that its caller is tracing
    opaque: str  # something in it that cannot be copied or compared, as a message names it; or ""


def freeze(function: Callable[..., Any], shapes: tuple[Any, ...]) -> Frozen:
    """With x64 on. What this does not know, as from a later JAX, is left as it is and called opaque."""
    frozen, narrowed = _attempted(function, shapes)
    # An array that JAX has once narrowed to 32 bits comes back as that old copy, for as long as any trace holds it.
    if narrowed and any(one is other for one in narrowed for other in _attempted(function, shapes)[1]):
        old = [weakref.ref(each) for each in narrowed]
        del frozen, narrowed
        jax.clear_caches()
        gc.collect()
        frozen, narrowed = _attempted(function, shapes)
        if any(one() is other for one in old for other in narrowed):
            raise NarrowedArray
    return frozen


def _attempted(function: Callable[..., Any], shapes: tuple[Any, ...]) -> tuple[Frozen, list[Any]]:
    """Also the arrays in it that may be JAX's 32-bit copies of the user's."""
    copier = _Copier()
    with _attempt(next(_attempts)):
        program = jax.make_jaxpr(lambda *arguments: function(*arguments))(*shapes)
        try:
            program = copier.copy(program, _DERIVATIVES)
        except Exception as error:
            copier.opaque = f"a form of program that fracjax cannot read ({type(error).__name__})"
    captures_tracer = copier.captures_tracer or is_traced(program.consts)
    return Frozen(program, tuple(copier.constants), captures_tracer, copier.opaque), copier.narrowed


def _is_narrowed(array: Any) -> bool:
    """JAX holds a NumPy array as a view. It has one view of the user's own array, and none yet of a converted copy."""
    if not (isinstance(array, np.ndarray) and array.ndim and array.dtype.itemsize == 4 and array.base is not None):
        return False
    again = jax.make_jaxpr(lambda: array.base)()
    return all(each is not array for each in (*again.consts, getattr(again.jaxpr.outvars[0], "val", None)))


class _Copier:
    def __init__(self) -> None:
        self.constants: list[np.ndarray] = []
        self.narrowed: list[Any] = []
        self.captures_tracer, self.opaque = False, ""
        self._copies: dict[int, tuple[Any, Any]] = {}  # what was shared stays shared; the original keeps its id taken

    def copy(self, value: Any, derivatives: int) -> Any:
        """Of any part of a program. Custom derivatives are traced now, up to the order `derivatives`."""
        if isinstance(value, _PLAIN):
            return value
        if id(value) not in self._copies:
            self._copies[id(value)] = value, self._new_copy(value, derivatives)
        return self._copies[id(value)][1]

    def _new_copy(self, value: Any, derivatives: int) -> Any:
        def each(values: Any) -> list[Any]:
            return [self.copy(item, derivatives) for item in values]

        def atoms(values: Any) -> list[Any]:
            return [self.copy(atom, derivatives) if isinstance(atom, Literal) else atom for atom in values]

        if isinstance(value, Jaxpr):  # from JAX 0.12 it may be closed too
            steps = [
                step.replace(invars=atoms(step.invars), params=self._options(step, derivatives)) for step in value.eqns
            ]
            jaxpr = value.replace(eqns=steps, outvars=atoms(value.outvars))
            constants = getattr(value, "consts", ())
            return ClosedJaxpr(jaxpr, each(constants)) if constants else jaxpr
        if isinstance(value, ClosedJaxpr):
            return ClosedJaxpr(self.copy(value.jaxpr, derivatives), each(value.consts))
        if isinstance(value, Literal):
            return Literal(self.copy(value.val, derivatives), value.aval)
        if isinstance(value, tuple | list):
            items = each(value)
            if all(new is old for new, old in zip(items, value, strict=True)):
                return value
            return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
        if isinstance(value, jax.core.Tracer):  # in a derivative it is a value of the program around it
            self.captures_tracer |= derivatives == _DERIVATIVES
        elif hasattr(value, "__array__") and hasattr(value, "dtype"):
            return self._array(value)
        elif not _is_plain_option(value):
            is_callback = "callback" in type(value).__name__.lower() or isinstance(value, FunctionType)
            self.opaque = self.opaque or ("a callback" if is_callback else f"a {type(value).__name__}")
        return value

    def _array(self, array: Any) -> Any:
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):  # it cannot be edited
            with jax.ensure_compile_time_eval():
                self.constants.append(np.array(jax.random.key_data(array)))
            return array
        if _is_narrowed(array):
            self.narrowed.append(array)
        self.constants.append(np.array(array, order="C"))
        return self.constants[-1]

    def _options(self, step: Any, derivatives: int) -> dict[str, Any]:
        name, options = step.primitive.name, dict(step.params)
        apart = {"jvp_jaxpr_fun"} if name == "custom_jvp_call" else _SHOWN.get(name, set())
        options |= {key: self.copy(value, derivatives) for key, value in options.items() if key not in apart}
        if name == "custom_jvp_call" and derivatives:
            options["jvp_jaxpr_fun"] = self._derivative(step, derivatives - 1)
        return options

    def _derivative(self, step: Any, derivatives: int) -> Any:
        """JAX would call the user's rule only when it needs it, and so with the values of that moment."""
        lazy, count = step.params["jvp_jaxpr_fun"], len(step.invars) - step.params["num_consts"]
        traced = self.copy(lazy.call_wrapped(*[False] * count), derivatives)  # no tangent is known to be 0
        return wrap_init(lambda *zeros: lazy.call_wrapped(*zeros) if any(zeros) else traced, debug_info=lazy.debug_info)


def _is_plain_option(value: Any) -> bool:
    """Whether it holds no array and no function of the user's. JAX's own descriptions, such as shardings, hold none."""
    if isinstance(value, Mapping):
        return all(map(_is_plain_option, value.values()))
    if isinstance(value, tuple | list | set | frozenset):
        return all(map(_is_plain_option, value))
    if isinstance(value, _PLAIN):
        return True
    if type(value).__module__.partition(".")[0] not in ("jax", "jaxlib"):
        return False
    if callable(value):  # from JAX 0.12, an operation such as searchsorted is an object with options of its own
        return _is_plain_option(getattr(value, "params", object()))
    return not isinstance(value, Jaxpr | ClosedJaxpr) and not hasattr(value, "dtype")
