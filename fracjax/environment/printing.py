"""Text that `print` can write. On Windows a pipe or a file has an old code page, and a Greek letter would raise."""

import sys
import unicodedata


def printable(text: str) -> str:
    """Where standard output lacks a letter, its name stands in: delta for δ."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return "".join(letter if letter.encode(encoding, "ignore") else _spelt(letter) for letter in text)


def _spelt(letter: str) -> str:
    match unicodedata.name(letter, "").replace("LAMDA", "LAMBDA").split():
        case ["GREEK", size, "LETTER", name]:
            return name.title() if size == "CAPITAL" else name.lower()
    return letter.encode("ascii", "backslashreplace").decode()
