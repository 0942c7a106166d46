"""Fonts for letters that Matplotlib's own lacks, such as Chinese and Japanese."""

import re
from contextlib import suppress
from functools import cache
from typing import Any

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from fracjax.errors import warn

_BOX = "□"


def add_fallback_fonts(artists: list[Any]) -> bool:
    """Give each text installed fonts that have its letters. Returns whether any was needed."""
    lacking = {text: missing for each in artists for text in each.findobj(Text) if (missing := _missing(text))}
    if not lacking:
        return False
    families, left = _covering(frozenset().union(*lacking.values()))
    if left:
        warn(
            f"plot: no installed font has the letters {''.join(sorted(left))[:12]}, so they show as boxes. "
            "Install one that does, such as Noto Sans CJK, and draw again."
        )
    for text in lacking:
        text.set_fontfamily([*text.get_fontfamily(), *families])
        text.set_text("".join(_BOX if letter in left else letter for letter in text.get_text()))
    return bool(families)


def _missing(text: Text) -> set[str]:
    letters = {letter for letter in text.get_text() if not letter.isascii() and letter.isprintable()}
    for family in text.get_fontfamily() if letters else ():
        wanted = text.get_fontproperties().copy()
        wanted.set_family(family)
        letters -= _held(font_manager.findfont(wanted), letters)
    return letters


def _held(file: str, letters: set[str] | frozenset[str]) -> set[str]:
    try:
        font = FT2Font(file)
    except (OSError, RuntimeError):
        return set()
    return {letter for letter in letters if font.get_char_index(ord(letter))} if font.scalable else set()


def _covering(letters: frozenset[str]) -> tuple[list[str], frozenset[str]]:
    """A few families that have the letters between them, and the letters that none has."""
    # Japanese draws many shared characters in its own way, and is told by its kana.
    region = "JP|Gothic" if re.search("[ぁ-ヿ]", "".join(letters)) else "SC|CN|Hei"
    fonts = sorted(
        _installed(), key=lambda font: (not re.search(region, font.name), "Sans" not in font.name, font.name)
    )
    held = {font.name: _held(font.fname, letters) for font in reversed(fonts)}
    families = []
    while letters and held:
        best = max((font.name for font in fonts), key=lambda name: len(held[name] & letters))
        if not held[best] & letters:
            break
        families.append(best)
        letters -= held[best]
    return families, letters


def _installed() -> list[Any]:
    _notice_new_fonts()
    usable = (font for font in font_manager.fontManager.ttflist if font.style == "normal")
    return [font for font in usable if "lastresort" not in font.name.replace(" ", "").lower()]  # it has only boxes


@cache
def _notice_new_fonts() -> None:
    """Matplotlib lists the fonts once, on its first use ever."""
    for file in set(font_manager.findSystemFonts()) - {font.fname for font in font_manager.fontManager.ttflist}:
        with suppress(OSError, RuntimeError, NotImplementedError):
            font_manager.fontManager.addfont(file)
