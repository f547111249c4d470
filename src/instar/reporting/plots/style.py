"""The look that all figures share."""

from __future__ import annotations

from typing import Any

from cycler import cycler

# Okabe and Ito's colours, which most people with colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#555555",
)  # fmt: skip
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY)

STYLE: dict[str, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.prop_cycle": cycler(linestyle=["-", "--", ":"]) * cycler(color=COLOURS),
    "legend.frameon": False,
    "text.usetex": False,
}


def literal(text: str, width: int = 28) -> str:
    """A user's text, kept from being read as mathematics, and cut to fit."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return (text if len(text) <= width else text[: width - 1] + "\u2026").replace("$", r"\$")
