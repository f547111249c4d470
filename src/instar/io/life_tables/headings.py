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
    "nax": "years of dying", "tx": "years left", "ex": "expectancy", "dx": "deaths",
    "ndx": "deaths", "nlx": "years lived",
}  # fmt: skip
_WORDS = {
    "width": r"age interval n|agegrpspan|ageint|(class |interval )?width",
    "age": r"(exact |vollendetes )?(x|t|ages?|years?|days?|weeks?|months?|class|alter|edad|idade)"
    r"( (x|i|class(es)?|groups?|intervals?|in|start|years?|yrs?|y|days?|d|weeks?|months?))*"
    r"|agegr(ou)?p(start)?|age of (the )?mother|mother s age",
    "years lived": r"(number of )?person years lived|pylived",
    "years left": r"total (number of )?person years lived|totpylived",
    "expectancy": r"life expectancy|expectation of life|lifexp|esperance de vie"
    r"|esperanza de vida|lebenserwartung",
    "deaths": r"number (of (people dying|deaths)|dying)",
    "lx": r"survivorship|cumulative survival|number of (lives|people left alive)"
    r"|(proportion|fraction|percent) (alive|surviving from birth)",
    "px": r"(annual|yearly|age specific) survival( rate| probability)?"
    r"|survival (rate|probability|prob)|(probability|chance) of surviv(al|ing)|probsurv",
    "survival": r"survival|surv|(proportion|fraction|percent) surviving",
    "qx": r"mortality( probability)?|(probability|chance) of (death|dying)|proportion dying"
    r"|death probability|probdeath",
    "death rate": r"(instantaneous |central |age specific )?(death|mortality) rates?"
    r"|hazard( rate)?|force of mortality|mu|\u03bc|deathrate",
    "count": r"(head ?)?counts?|alive|survivors|individuals|cohort( size)?"
    r"|survivants|supervivientes|\u00fcberlebende"
    r"|(number|no|num|n)( of)?( (alive|surviving|survivors|individuals|females))?",
    "fecundity": r"(age specific |mean |average )?(fecundity|fertility|fec|reproduction)( rates?)?",
    "mx": r"maternity|female (births|offspring)( per female)?"
    r"|(births|offspring|daughters|eggs|seeds|young)"
    r"( per (female|individual|capita|mother|plant))?",
    "birth rate": r"birth rate",
}
SURVIVAL = ("count", "lx", "px", "qx", "survival", "death rate")
BIRTHS = ("fx", "mx", "fecundity", "birth rate")
PERSON_YEARS = ("years lived", "years left", "years of dying", "expectancy")
EXPECTED_HEADINGS = "A life table has x with fx and px, or x with mx and one of lx, px, qx and nx."

_LONGEST_HEADING = 100
_DERIVED = frozenset({"log", "ln", "log10", "se", "sd", "ci", "sum", "error"})
_SPAN = r"\b(between ages?|from age) x (and|to) x ?\+ ?[1n]|\b(at|to|above) (exact )?age x\b"
"""As in "probability of dying between ages x and x+1"."""
_WORD = r"[^\W_]+"
_SUBSCRIPTED = r"(?<![a-z])([a-z]|mu|\u03bc) ?[_(\[{.]+ ?[xiat](?![a-z])[)\]}.]*"
"""A symbol such as l(x), l_x or m[i]."""
_UNITS = r"\(.*?\)|\[.*?\]|per 1[0, ].*"
_DIVISOR = (
    r"(?i)(?:per|/|\bx|\u00d7) ?"
    r"(?P<number>1(?:00+|0*(?:[, ]000)+|0(?= (?:females|women|mothers|individuals))))\b"
    r"|(?P<percent>%|percent)|(?P<per_mille>\u2030|per (?:thousand|mille))"
)


def meaning(heading: Cell) -> str | None:
    """The kind of column, or None for one that is not needed, such as lx*mx."""
    if not isinstance(heading, str) or len(heading) > _LONGEST_HEADING:
        return None
    if re.search(r"^[n15]?_?L[_(]?x\b|(?i:years)\b.*\bn?L[_(]?x\b", heading):
        return "years lived"
    text = unicodedata.normalize("NFKC", heading.replace("\\ell", "l")).lower()
    text = text.replace("\u00e2", "a").replace("\u00e9", "e")  # French
    text = re.sub(_SPAN, " ", text)
    text = re.sub(r"^[15]([mqpfad]x)$", r"n\1", text)  # 5qx is nqx
    text = re.sub(_SUBSCRIPTED, r"\1x ", text)
    words = re.findall(_WORD, text)
    if len(words) == 1 and re.fullmatch(r"[lpqsmbf]i?", words[0]):
        words = [words[0][0] + "x"]
    symbols = [word for word in words if word in _SYMBOLS]
    if _is_derived(words, symbols):
        return None
    if symbols == ["mx"] and {"death", "mortality"} & set(words):
        return "death rate"
    if symbols:
        return _SYMBOLS[symbols[0]]
    without_units = re.findall(_WORD, re.sub(_UNITS, " ", text))
    for phrase in (words, without_units):
        for kind, pattern in _WORDS.items():
            if re.fullmatch(pattern, " ".join(phrase)):
                return kind
    return None


def age_position(headings: list[Cell]) -> int | None:
    """A table may number its classes or name its year, as well as give the ages."""
    ages = [position for position, heading in enumerate(headings) if meaning(heading) == "age"]
    plain = r"(?i)x\b|.*(age(?! ?class)|\u00e2ge|alter|edad|idade)"
    by_preference = [
        *(position for position in ages if re.match(plain, str(headings[position]))),
        *(position for position in ages if not re.match(r"(?i)year", str(headings[position]))),
        *ages,
    ]
    return by_preference[0] if ages else None


def _is_derived(words: list[str], symbols: list[str]) -> bool:
    """Whether it is worked out from other columns, as log lx, 1 - qx, lx mx and x lx are."""
    is_complement = "1" in words and "per" not in words
    is_product = len(symbols) > 1 or (len(symbols) == 1 and set(words) == {"x", *symbols})
    return is_complement or is_product or not _DERIVED.isdisjoint(words)


def divisor(heading: str) -> float:
    """What the figures are per, as in "qx (%)" or "births per 1,000"."""
    found = re.search(_DIVISOR, heading)
    if not found:
        return 1
    if found["number"]:
        return float(re.sub(r"\D", "", found["number"]))
    return 100 if found["percent"] else 1000


def time_unit(heading: str) -> str | None:
    found = re.search(r"year|yr|day|week|month", heading.lower())
    return found and found[0].replace("yr", "year")
