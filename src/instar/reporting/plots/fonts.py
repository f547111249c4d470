"""Fonts for the scripts that Matplotlib's own does not have."""

from __future__ import annotations

import functools
from collections.abc import Iterator

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text


def fit_fonts(figure: Figure) -> str:
    """Let each text fall back on installed fonts that have its characters.

    Those that no font has are returned, and drawn as their code points, since empty boxes would
    make all such names look the same.
    """
    undrawn: set[str] = set()
    for text in figure.findobj(Text):
        if text.get_text().isascii():
            continue
        own = _characters(str(font_manager.findfont(text.get_fontproperties())))
        families, missing = _fallbacks(frozenset(text.get_text()) - own - {"\n"})
        text.set_fontfamily([*text.get_fontfamily(), *families])
        undrawn |= missing
    if undrawn:
        _spell_out(figure, {ord(character): f"<{ord(character):X}>" for character in undrawn})
    return "".join(sorted(undrawn))


def _spell_out(figure: Figure, spellings: dict[int, str]) -> None:
    # The labels of ticks are written afresh at each drawing, so they are set through their axis.
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        labels = [label.get_text() for label in axis.get_ticklabels()]
        spelled = [label.translate(spellings) for label in labels]
        if spelled != labels:
            axis.set_ticks(axis.get_ticklocs(), spelled)
    for text in figure.findobj(Text):
        text.set_text(text.get_text().translate(spellings))


@functools.cache
def _fallbacks(wanted: frozenset[str]) -> tuple[tuple[str, ...], frozenset[str]]:
    """The families that supply these characters, and the characters that are left."""
    families: list[str] = []
    if not wanted:
        return (), wanted
    for font in _installed():
        if found := wanted & _characters(font.fname):
            families.append(font.name)
            wanted -= found
        if not wanted:
            break
    return tuple(families), wanted


def _installed() -> Iterator[font_manager.FontEntry]:
    """One upright font of each family, with any installed since Matplotlib made its list."""
    manager = font_manager.fontManager
    known = {font.fname for font in manager.ttflist}
    for path in set(font_manager.findSystemFonts()) - known:
        try:
            manager.addfont(path)
        except (OSError, RuntimeError):  # such as a font of bitmaps
            continue
    seen = set()
    for font in sorted(
        manager.ttflist, key=lambda f: ("Sans" not in f.name, f.name, f.weight != 400)
    ):
        is_placeholder = "lastresort" in font.name.replace(" ", "").lower()  # a box for everything
        if font.style == "normal" and font.name not in seen and not is_placeholder:
            seen.add(font.name)
            yield font


@functools.lru_cache(maxsize=8)
def _characters(path: str) -> frozenset[str]:
    try:
        return frozenset(map(chr, font_manager.get_font(path).get_charmap()))
    except (OSError, RuntimeError):  # removed since it was listed
        return frozenset()
