"""Which of the tables in a file is wanted: the conditions of `where`."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from instar.errors import InputError, brief, listing
from instar.io.tables import cells
from instar.io.tables.cells import Cell

_SEXES = {
    "female": r"females?|wom[ae]n|femmes|frauen|weiblich|mujeres",
    "male": r"males?|m[ae]n|hommes|m\u00e4nner|m\u00e4nnlich|hombres",
    "both": r"both([ _]sexes)?|total",
}
_SEX_CODES = {"f": "female", "fmle": "female", "m": "male", "mle": "male", "t": "both"}
SEX_WORD = re.compile(rf"(?<![^\W_])({'|'.join(_SEXES.values())})(?![^\W_])", re.IGNORECASE)
PERIOD = re.compile(r"(1[6-9]|2[01])\d\d( ?[-\u2013/] ?\d{2,4})?")
"""A calendar year, or several."""
_SYNONYMS = {
    "year": "year years period time timeperiod refdate timedim",
    "sex": "sex gender",
    "country": "country location geo",
}


class Choice:
    """The conditions, and which of them have found something to apply to."""

    def __init__(self, where: Mapping[str, Any] | Sequence[str] | None) -> None:
        if isinstance(where, Mapping):
            pairs = [(str(name), str(value)) for name, value in where.items()]
        else:
            pairs = [_pair(item) for item in ([where] if isinstance(where, str) else where or ())]
        self._names = {subject(name): name for name, _ in pairs}
        self.wanted = {subject(name): value for name, value in pairs}
        if len(self.wanted) < len(pairs):
            raise InputError("where", "it has two conditions on one thing", "Choose one table.")
        self._applied: set[str] = set()

    def select(self, about: str, labels: Iterable[str]) -> set[str]:
        """Those of the labels that are wanted. There has to be one."""
        self._applied.add(about)
        wanted = self.wanted[about]
        present = list(dict.fromkeys(labels))
        chosen = {label for label in present if _plain(label) == _plain(wanted)}
        if not chosen:
            cause = f"nothing has {self._names[about]} {wanted}"
            raise InputError("where", cause, f"The file has {listing(filter(None, present))}.")
        return chosen

    def require_applied(self) -> None:
        for about in sorted(set(self.wanted) - self._applied):
            cause = f"no table has a column {self._names[about]!r}"
            raise InputError("where", cause, "Use a heading of the file, or leave it out.")


def subject(heading: Cell) -> str:
    """What a column of labels is about. "year" also finds the UN's Time and the WHO's Period."""
    word = "".join(filter(str.isalnum, cells.label(heading).casefold()))
    if word.startswith("regionsubregioncountry"):
        return "country"
    return next((key for key, words in _SYNONYMS.items() if word in words.split()), word)


def sex_of(text: str) -> str | None:
    """The sex that a text names, if it names just one."""
    words = [found[0].casefold() for found in SEX_WORD.finditer(text)]
    sexes = {sex for sex, form in _SEXES.items() for word in words if re.fullmatch(form, word)}
    return sexes.pop() if len(sexes) == 1 else None


def several(what: Mapping[str, Sequence[str]]) -> InputError:
    """The refusal of a file that still holds several tables. `what` has the labels by heading."""
    kinds = "; ".join(f"{heading} {listing(labels)}" for heading, labels in what.items())
    tests = [
        f"{heading}={next((label for label in labels if _plain(label) == 'female'), labels[-1])}"
        for heading, labels in what.items()
    ]
    flags = " ".join(f'--where "{test}"' if " " in test else f"--where {test}" for test in tests)
    return InputError("", f"it holds several tables ({kinds})", f"Choose one, as with {flags}.")


def _pair(condition: str) -> tuple[str, str]:
    name, equals, value = str(condition).partition("=")
    if not equals or name.endswith(("<", ">", "!")):
        raise InputError("where", f"cannot read {brief(condition)}", "Write heading=value.")
    return name.strip(), value.strip()


def _plain(label: str) -> str:
    text = label.casefold().replace("\u2013", "-").removesuffix(".0")
    return (sex_of(text) if SEX_WORD.fullmatch(text) else None) or _SEX_CODES.get(text, text)
