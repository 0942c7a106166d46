"""Models given as text: tokens, then expressions, then a System."""

from fracjax.models.text.reader import from_text

__all__ = ["from_text"]
