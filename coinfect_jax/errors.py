"""The errors and warnings of the package, and the wording that they share."""

import contextlib
import difflib
import importlib
import warnings
from collections.abc import Iterable, Iterator
from types import ModuleType


class CoinfectError(Exception):
    """Base of every error that is raised on purpose. Its text is meant for the user."""


class InputError(CoinfectError, ValueError):
    """A file, option or argument is wrong. The command line exits with status 2."""


class UnknownNameError(InputError, KeyError):
    """A name was looked up that is not there."""

    __str__ = InputError.__str__


class NotApplicableError(InputError):
    """The analysis is not defined for this model."""


class ComputationError(CoinfectError, RuntimeError):
    """A solve, search or fit failed. The command line exits with status 1."""


class CoinfectWarning(UserWarning):
    """A result was produced, but needs a second look."""


_listeners: list[list[str]] = []


@contextlib.contextmanager
def noting_warnings(notes: list[str]) -> Iterator[None]:
    """Also collect the warnings, from any thread, in `notes`, so that a report can state them."""
    _listeners.append(notes)
    try:
        yield
    finally:
        _listeners[:] = [other for other in _listeners if other is not notes]


def warn(message: str) -> None:
    """Issue a `CoinfectWarning`, and add it to the notes of any open `noting_warnings`."""
    for notes in _listeners:
        if message not in notes:
            notes.append(message)
    warnings.warn(message, CoinfectWarning, stacklevel=3)


def quote(text: object, limit: int = 80) -> str:
    """Users' text for a message: quoted, cut short, and with control characters spelt out."""
    shown = str(text)
    if len(shown) > limit:
        shown = shown[: limit - 3] + "..."
    return '"' + "".join(c if c.isprintable() else repr(c)[1:-1] for c in shown) + '"'


def listing(names: Iterable[object], limit: int = 12, last: str = "and") -> str:
    """`"a", "b" and "c"`, with a count in place of those past `limit`."""
    items = list(names)
    shown = [quote(name) for name in items[:limit]]
    if len(items) > limit:
        shown.append(f"{len(items) - limit} more")
    if len(shown) < 2:
        return "".join(shown) or "none"
    return f"{', '.join(shown[:-1])} {last} {shown[-1]}"


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that is not among `known`, with its nearest spelling."""
    text, choices = str(name), list(known)
    qualified = [choice for choice in choices if choice.endswith("." + text)]
    if len(qualified) > 1:
        return (
            f"the name {quote(text)} is ambiguous, as several of the combined models use it. "
            f"Write {listing(qualified, last='or')}."
        )
    folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(text.casefold()[:200], folded, n=1)
    if suggestions := qualified or [folded[match] for match in near]:
        return f"unknown {kind} {quote(text)}. Did you mean {quote(suggestions[0])}?"
    if not choices:
        return f"unknown {kind} {quote(text)}. There are none to choose from."
    return f"unknown {kind} {quote(text)}. Choose from {listing(choices, last='or')}."


def need_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """A module that only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module.split('.')[0]}. Install it: pip install 'coinfect-jax[{extra}]'"
        ) from None
