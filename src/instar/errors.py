"""What Instar says when something is wrong: errors, warnings and withheld numbers."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


class InstarError(Exception):
    """An error with a place, a cause and a remedy."""

    def __init__(self, place: str, cause: str, remedy: str = "") -> None:
        super().__init__(place, cause, remedy)
        self.place, self.cause, self.remedy = place, cause, remedy

    def __str__(self) -> str:
        head = f"{self.place}: " if self.place else ""
        return f"{head}{self.cause}. {self.remedy}".strip()


class InputError(InstarError, ValueError):
    """A model, file or option that cannot be used. The command exits with status 2."""


class ComputationError(InstarError, RuntimeError):
    """A computation that failed on valid input. The command exits with status 1."""


class Undefined(Exception):
    """Raised with the reason when a quantity does not exist. Results turn it into None."""


class Unsettled(Undefined):
    """There is no steady or repeating state, though there may be a long-run average."""


@dataclass(frozen=True)
class Notice:
    """A warning: a stable `code` for programs and a `message` for people."""

    code: str
    message: str

    def __getitem__(self, key: str) -> str:
        return {"code": self.code, "message": self.message}[key]


def unused_option(name: str, reason: str) -> Notice:
    return Notice("unused_option", f"The option {name} has no effect: {reason}.")


class InstarWarning(UserWarning):
    """A notice that changes what a number means. `code` is that in the result's `warnings`."""

    def __init__(self, message: str, code: str = "") -> None:
        super().__init__(message)
        self.code = code


@contextmanager
def located(prefix: str, joint: str = ".") -> Iterator[None]:
    """Put `prefix` before the place of any error raised inside."""
    try:
        yield
    except InstarError as error:
        place = joint.join(part for part in (prefix, error.place) if part)
        raise type(error)(place, error.cause, error.remedy) from None


def brief(value: object, width: int = 60) -> str:
    """Quote a user's value for a message, cut to a readable length."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."


def listing(names: Iterable[object], most: int = 8) -> str:
    """Join names for a message, leaving out all but the first few."""
    items = [str(name) for name in names]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest if items else "(none)"


def suggest(name: object, legal: Iterable[str], what: str = "names") -> str:
    """The remedy for an unknown name: the nearest legal one, and the choices."""
    import difflib

    choices = list(legal)
    near = difflib.get_close_matches(str(name)[:100], choices[:2000], n=1)
    guess = f"Did you mean {near[0]!r}? " if near else ""
    return f"{guess}The {what} here are: {listing(choices, 24)}."
