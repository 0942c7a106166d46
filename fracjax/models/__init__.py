"""What a model is, and the ways to give one: from the catalogue, as text, or in a Python file."""

from fracjax.models.catalogue import get, names
from fracjax.models.text.reader import from_text

__all__ = ["from_text", "get", "names"]
