"""Writes the manual's page of what works where. Run `python -m conformance.table` in `tests`."""

from pathlib import Path

from conformance import refusals
from conformance.catalogue import CASES, FAMILIES
from conformance.pairs import QUESTIONS

PAGE = Path(__file__).parents[2] / "docs" / "what-works.md"
INTRODUCTION = """\
# What works where

Look here before you write a model, to see which commands and methods can take it. Each row is a
small model that uses one word of the [model file](model-file.md). The tests put it to each command,
and compare the answer with a slow reference that shares no code with Instar. This page is written
from their list.

| in a cell | meaning |
|---|---|
| yes | the answer agrees with the reference |
| no (3) | it is refused, for the reason of that number under [Refusals](#refusals) |
| blank | not tried: founders do not bear on the long run, and some slow pairs are left out |

"Analyze" is r, the stable distribution and reproductive value, also with births that depend on
proportions. "Lives" are R0, generation times,
lifespan, lifetime offspring and maturity. "Cycle" is `analyze --cycle`, with seasonal births.
"Invasion" is `analyze --invader`, steady and in seasons, and "steps" is `convert --step`.
`simulate` and `viability` choose their own method. A model with several words is
refused wherever one of them is.
"""
FIRST = {
    "analyze": ["growth", "proportions"],
    "cycle": ["cycle"],
    "lives": ["generations", "lives", "maturity"],
    "simulate": ["simulate", "weather"],
}
LAST = {
    "viability": ["viability", "stochastic growth"],
    "equilibrium": ["equilibrium", "root"],
    "invasion": ["invasion", "seasonal invasion"],
    "bifurcate": ["bifurcate"],
    "evolve": ["evolve"],
}
METHODS = {name: [name] for name in ("delay", "ebt", "grid", "leslie", "exact", "leap")}
TABLES = [
    ("Discrete time", "discrete", FIRST | {"individuals": ["individuals"]} | LAST),
    ("Continuous time", "continuous", FIRST | LAST),
    (
        "Methods in continuous time",
        "continuous",
        METHODS | {"steps": ["convert", "converted risk"]},
    ),
]
REASONS = list(dict.fromkeys(refusal.reason for refusal in refusals.REFUSALS))


def cell(names, questions):
    tried = [(n, q) for n in names for q in questions if QUESTIONS[q].applies(CASES[n])]
    refused = [refusals.of(CASES[name], question) for name, question in tried]
    numbers = sorted({REASONS.index(refusal.reason) + 1 for each in refused for refusal in each})
    if numbers:
        assert all(refused), f"only some of {names} are refused, so they need rows of their own"
        return f"no ({', '.join(map(str, numbers))})"
    return "yes" if tried else ""


def row(cells):
    return "| " + " | ".join(cells) + " |"


def table(time, columns):
    lines = [row(["word", *columns]), "|---" * (len(columns) + 1) + "|"]
    for (kind, family), names in FAMILIES.items():
        if kind == time:
            variants = [name.partition(", ")[2] for name in names]
            label = f"{family}: {', '.join(variants)}" if variants[0] else family
            lines.append(row([label, *(cell(names, asked) for asked in columns.values())]))
    return "\n".join(lines)


def page():
    parts = [INTRODUCTION.strip()]
    for title, time, columns in TABLES:
        parts += [f"## {title}", table(time, columns)]
    reasons = [f"{number}. {reason}" for number, reason in enumerate(REASONS, 1)]
    parts += ["## Refusals", "\n".join(reasons)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
