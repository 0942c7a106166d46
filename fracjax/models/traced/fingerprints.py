"""Hashes of what a frozen program computes. Names of functions and of files do not count."""

import hashlib
import re
import secrets
from typing import Any, NamedTuple

import jax
from jax.extend.core import jaxpr_as_fun

from fracjax.models.traced.frozen import Frozen, freeze

# Code outside the text that is known by its name: LAPACK, and JAX's and XLA's own.
_KNOWN_CALLS = re.compile(r"lapack_\w+|cpu_\w+_ffi|(?:mhlo|stablehlo|chlo)\.\w+|Sharding|LayoutConstraint")


class Fingerprint(NamedTuple):
    """Stored jobs rest on the first three, so their form must not change."""

    text: str  # of the program's text alone, by which release 0.2.0 knew a model
    values: str  # of all that decides its values. It is `text` where that holds every constant
    slopes: str  # of all that decides its derivatives too
    code: str  # keys compiled code. It counts every constant, whether or not the text seems to hold it
    opaque: str  # what cannot be hashed, or "". If there is any, `code` equals no other


def fingerprint(frozen: Frozen, names: list[str], primitives: set[str]) -> Fingerprint:
    """`names` are those of the parameters, and `primitives` all that the program uses."""
    if frozen.captures_tracer:
        unique = secrets.token_hex(32)
        return Fingerprint(unique, unique, unique, unique, "a value that is being traced")
    programs, opaque = [frozen], frozen.opaque
    if not opaque and not primitives.isdisjoint({"custom_jvp_call", "custom_vjp_call"}):
        try:  # equal values may have other derivatives
            programs.append(_derivative(frozen.program, reverse="custom_vjp_call" in primitives))
        except Exception as error:
            opaque = f"a custom derivative that cannot be traced ({type(error).__name__})"
    texts = [_lowered(each.program) for each in programs]
    opaque = opaque or next(filter(None, map(_unseen, texts, programs)), "")
    wholes = [_whole(text, each) for text, each in zip(texts, programs, strict=True)]
    text = _hashed(f"{names}{_without_names(texts[0])}")
    values = text if len(_arguments(texts[0])) == len(frozen.program.in_avals) else _hashed(text, wholes[0])
    slopes = _hashed(values, wholes[1]) if wholes[1:] else values
    return Fingerprint(text, values, slopes, secrets.token_hex(32) if opaque else _hashed(text, *wholes), opaque)


def _derivative(program: Any, *, reverse: bool) -> Frozen:
    function = jaxpr_as_fun(program)

    def pushed(*arguments: Any) -> Any:
        return jax.jvp(function, arguments, arguments)[1]

    def pulled(*arguments: Any) -> Any:
        values, pull = jax.vjp(function, *arguments)
        return list(pull(values))

    return freeze(pulled if reverse else pushed, tuple(program.in_avals))


def _whole(text: str, frozen: Frozen) -> str:
    constants = (part for each in frozen.constants for part in (f"{each.dtype}{each.shape}", each.tobytes()))
    return _hashed(_without_names(text), *_calls(text), *constants)


def _hashed(*parts: str | bytes) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.encode() if isinstance(part, str) else part)
    return digest.hexdigest()


def _lowered(program: Any) -> str:
    traced = jax.jit(jaxpr_as_fun(program), keep_unused=True).trace(*program.in_avals)
    return str(traced.lower(lowering_platforms=("cpu",)).as_text())


def _calls(text: str) -> list[str]:
    return re.findall(r'custom_call @"?([\w.$]+)', text)


def _arguments(text: str) -> list[tuple[int, ...]]:
    """The shape of each. From JAX 0.12 the larger constants come first among them, and their values are left out."""
    signature = re.search(r"@main\((.*?)\) -> ", text)
    types = re.findall(r"%arg\d+: tensor<((?:\d+x)*)", signature[1]) if signature else []
    return [tuple(map(int, each.split("x")[:-1])) for each in types]


def _unseen(text: str, frozen: Frozen) -> str:
    """What keeps the text and the known constants from being the whole program, or ""."""
    arguments, count, known = _arguments(text), len(frozen.program.in_avals), {each.shape for each in frozen.constants}
    if frozen.opaque or not all(map(_KNOWN_CALLS.fullmatch, _calls(text))):
        return frozen.opaque or "a callback"
    if len(arguments) < count or re.search("dense_resource|__elided__", text):
        return "a form of program that fracjax cannot read"
    return "" if known.issuperset(arguments[: len(arguments) - count]) else "a constant that fracjax cannot read"


def _without_names(text: str) -> str:
    return re.sub(r"@[\w.]+", _Numbering(), text)


class _Numbering(dict[str, str]):
    """Replaces each distinct match by its rank."""

    def __call__(self, match: re.Match[str]) -> str:
        name = match.group()
        return name if "_ffi" in name else self.setdefault(name, f"@{len(self)}")  # _ffi names a library routine
