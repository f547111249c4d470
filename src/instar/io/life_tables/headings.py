"""What the heading of a life table's column means."""

from __future__ import annotations

import re
import unicodedata

from instar.io.tables.cells import Cell

# "survival" may be px, lx or head counts, and "fecundity" fx or mx: the table settles which.
_SYMBOLS = {
    "lx": "lx", "px": "px", "npx": "px", "gx": "px", "qx": "qx", "nqx": "qx", "nx": "count",
    "ax": "count", "sx": "survival", "mx": "mx", "bx": "mx", "fx": "fx", "nfx": "birth rate",
    "asfr": "birth rate", "mux": "death rate", "\u03bcx": "death rate", "nmx": "death rate",
}  # fmt: skip
_WORDS = {
    "age": r"(x|t|ages?|years?|days?|weeks?|months?|class|alter|edad|idade)"
    r"( (x|i|class(es)?|groups?|intervals?|in|start|years?|yrs?|y|days?|d|weeks?|months?))*",
    "lx": r"survivorship|cumulative survival|(proportion|fraction|percent) (alive|surviving from "
    r"birth)",
    "px": r"(annual|yearly|age specific) survival( rate| probability)?|survival (rate|"
    r"probability|prob)"
    r"|(probability|chance) of surviv(al|ing)",
    "survival": r"survival|surv|(proportion|fraction|percent) surviving",
    "qx": r"mortality( probability)?|(probability|chance) of (death|dying)|proportion dying",
    "death rate": r"(instantaneous )?(death|mortality) rate|hazard( rate)?|force of mortality|mu|"
    r"\u03bc",
    "count": r"(head ?)?counts?|(number|no|num|n)( of)?( (alive|surviving|survivors|individuals|"
    r"females))?"
    r"|alive|survivors|individuals|cohort( size)?",
    "fecundity": r"(age specific |mean |average )?(fecundity|fertility|fec|reproduction)( rate)?",
    "mx": r"maternity|(births|offspring|daughters|eggs|seeds|young)( per (female|individual|capita|"
    r"mother|plant))?"
    r"|female (births|offspring)( per female)?",
    "birth rate": r"birth rate",
}
SURVIVAL = ("count", "lx", "px", "qx", "survival", "death rate")
BIRTHS = ("fx", "mx", "fecundity", "birth rate")


def meaning(heading: Cell) -> str | None:
    """The kind of column, or None for one that is not needed, such as lx*mx."""
    if not isinstance(heading, str) or len(heading) > 100:
        return None
    text = (
        unicodedata.normalize("NFKC", heading.replace("\\ell", "l")).lower().replace("\u00e2", "a")
    )
    text = re.sub(r"(?<![a-z])([a-z]|mu|\u03bc) ?[_(\[{.]+ ?[xiat](?![a-z])[)\]}.]*", r"\1x ", text)
    words = re.findall(r"[^\W_]+", text)
    if len(words) == 1 and re.fullmatch(r"[lpqsmbf]i?", words[0]):
        words = [words[0][0] + "x"]
    symbols = [word for word in words if word in _SYMBOLS]
    if re.match(r"n?L[_(]?x\b", heading):
        return "years lived"
    derived = (
        {"log", "ln", "log10", "se", "sd", "ci", "sum"} | ({"1"} if "per" not in words else set())
    ) & set(words)
    if derived or len(symbols) > 1 or (symbols and set(words) == {"x", *symbols}):
        return None
    if symbols == ["mx"] and {"death", "mortality"} & set(words):
        return "death rate"
    if symbols:
        return _SYMBOLS[symbols[0]]
    bare = " ".join(re.findall(r"[^\W_]+", re.sub(r"\(.*?\)|\[.*?\]|per 1[0, ].*", " ", text)))
    for phrase in (" ".join(words), bare):
        for kind, pattern in _WORDS.items():
            if re.fullmatch(pattern, phrase):
                return kind
    return None


def divisor(heading: str) -> float:
    """What the figures are per, as in "qx (%)" or "births per 1,000"."""
    found = re.search(
        r"(?i)(?:per|/|\bx) ?(1(?:00+|0*(?:[, ]000)+))\b|(%|percent)|(\u2030|per (?:thousand|"
        r"mille))",
        heading,
    )
    return (
        1
        if not found
        else 100
        if found[2]
        else 1000
        if found[3]
        else float(re.sub(r"\D", "", found[1]))
    )


def time_unit(heading: str) -> str | None:
    found = re.search(r"year|yr|day|week|month", heading.lower())
    return found and found[0].replace("yr", "year")
