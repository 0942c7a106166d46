"""The errors and the warning that fracjax raises on purpose."""

import difflib
import inspect
import warnings
from collections.abc import Iterable


class FracjaxError(Exception):
    """A problem that the user can mend. The command line prints it without a traceback."""


class InputError(FracjaxError, ValueError):
    """An argument, a model or a job is wrong. Raised before any solving."""


class StorageError(FracjaxError, OSError):
    """A results file cannot be read or written."""


class FracjaxWarning(UserWarning):
    """The result exists, but needs a second look."""


def warn(message: str) -> None:
    """Give a FracjaxWarning at the line that called into fracjax."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "fracjax":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FracjaxWarning, stacklevel=level)


def hint(name: object, known: Iterable[str]) -> str:
    """The nearest known name and the full choice, as the end of an error message."""
    names = list(known)
    if not names:
        return "There are none."
    folded = {candidate.casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    guess = f"Did you mean '{folded[nearest[0]]}'? " if nearest else ""
    return f"{guess}Choose from: {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}."


def unknown(field: str, what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`."""
    return InputError(f"{field}: unknown {what} '{str(name)[:80]}'. {hint(name, known)}")
