"""The catalogue, and models given as text or in a file."""

from fracjax.models.catalogue import get, names
from fracjax.models.text import from_text

__all__ = ["from_text", "get", "names"]
