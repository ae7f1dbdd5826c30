"""Errors that a person can act on, and the helpers that word them."""

import difflib
from collections.abc import Iterable
from importlib import import_module
from types import ModuleType


class InputError(ValueError):
    """A mistake in arguments, settings or files. The message names the cause and the remedy."""


class ServiceError(RuntimeError):
    """A failure of this computer, not of the input, such as a full disk or a missing library."""


def did_you_mean(wrong: str, known: Iterable[str]) -> str:
    """A sentence, with a leading space, naming the known words closest to `wrong`; empty if none is."""
    spelt = {word.lower(): word for word in known}
    close = difflib.get_close_matches(wrong.lower(), spelt, n=3)
    return f" Did you mean {' or '.join(repr(spelt[word]) for word in close)}?" if close else ""


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that a name cannot drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def import_optional(module: str, extra: str) -> ModuleType:
    """Import a module that comes with an extra, or say in one line how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f'This needs {module}, which is not installed. Run: pip install "alcmv-stream[{extra}]"'
        ) from error
