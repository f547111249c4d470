"""The nested parts of a result."""

from __future__ import annotations

from typing import Any


class Record(dict[str, Any]):
    """A JSON object whose keys are also attributes."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self["lambda" if name == "lambda_" else name]
        except KeyError:
            raise AttributeError(name) from None
