"""Splitting an equation into numbers, names and signs, as people type or paste them."""

import re
import unicodedata
from typing import NamedTuple

from fracjax.errors import InputError

_SIGNS = {
    **dict.fromkeys("-−–‐‑", "-"),
    **dict.fromkeys("*×·⋅∗∙", "*"),
    **dict.fromkeys("/÷∕", "/"),
    **dict.fromkeys("^ˆ", "^"),
    "**": "^",
    **{sign: sign for sign in "+,()[]"},
}
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_FROM_RAISED = str.maketrans(_RAISED + "⁻", "0123456789-")
_NAME = rf"[^\W\d{_RAISED}](?:[^\W{_RAISED}]|[\u0300-\u036f])*"
_TOKEN = re.compile(
    rf"(?P<space>[\s\u200b\ufeff]+)|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)"
    rf"|(?P<raised>⁻?[{_RAISED}]+)|(?P<sign>\*\*|[{re.escape(''.join(_SIGNS))}])|(?P<name>{_NAME})"
)
_STRAY = {
    "=": "Give only the right-hand side",
    ".": "Write *, / and ^ without a dot, and functions without a prefix",
    "{": "Use round brackets",
    "\\": "Write plain text, not LaTeX: alpha*x/(1 + x)",
    "|": "Write abs(...)",
    "√": "Write sqrt(...)",
    "%": "Write mod(a, b), or a fraction instead of a percentage",
    "<": "Use min, max or heaviside instead of a comparison",
    ">": "Use min, max or heaviside instead of a comparison",
}


class Token(NamedTuple):
    kind: str  # "number", "name", "end", or the sign itself
    text: str
    at: int


def clean_name(name: str) -> str:
    """One spelling for names that look alike, such as the micro sign and the letter mu."""
    return unicodedata.normalize("NFKC", name)


def is_name(text: str) -> bool:
    return re.fullmatch(_NAME, text) is not None


def pointing(field: str, text: str, at: int, message: str) -> InputError:
    """An error that shows the text, with a mark under the place."""
    start = max(0, at - 60)
    shown = "".join(char if char.isprintable() else " " for char in text[start : at + 40])
    return InputError(f"{field}, column {at + 1}: {message}\n    {shown}\n    {' ' * (at - start)}^")


def tokenise(field: str, text: str) -> list[Token]:
    tokens, at = [], 0
    while at < len(text):
        match = _TOKEN.match(text, at)
        if match is None:
            remedy = _STRAY.get(text[at], "Use numbers, names, + - * / ^ and brackets")
            raise pointing(field, text, at, f"unexpected {text[at]!r}. {remedy}.")
        found = match.group()
        if match.lastgroup == "number":
            tokens.append(Token("number", found.replace("−", "-"), at))
        elif match.lastgroup == "raised":
            tokens += [Token("^", found, at), Token("number", found.translate(_FROM_RAISED), at)]
        elif match.lastgroup == "name":
            tokens.append(Token("name", clean_name(found), at))
        elif match.lastgroup == "sign":
            tokens.append(Token(_SIGNS[found], found, at))
        at = match.end()
    return [*tokens, Token("end", "", len(text))]
