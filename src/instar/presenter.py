"""How a result reaches the code that prints and draws it, without importing that code.

`reporting` reads results, so results cannot import it in turn. They call the `Presenter` that the
package's `__init__.py`, which stands above both, has registered here.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from os import PathLike

    from matplotlib.figure import Figure


class Presenter(Protocol):
    """What a result needs in order to show itself."""

    def text(self, result: Any) -> str: ...

    def html(self, result: Any) -> str: ...

    def figure(self, result: Any, kind: str | None) -> Figure: ...

    def save_figure(self, figure: Figure, path: str | PathLike[str]) -> None: ...


_load: Callable[[], Presenter]


def register_presenter(load: Callable[[], Presenter]) -> None:
    """Say where the presenter is found. `load` is not called until a result is shown."""
    global _load
    _load = load


def presenter() -> Presenter:
    return _load()
