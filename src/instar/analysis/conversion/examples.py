"""The `examples` command."""

from __future__ import annotations

from pathlib import Path

from instar.analysis.command import command
from instar.analysis.result import Result, Table, quantity
from instar.errors import InputError, Undefined
from instar.io.examples import catalogue, example_path
from instar.io.files import PathLike, write_text
from instar.io.load import example
from instar.records import Record


class Examples(Result):
    """The bundled examples, and where one was copied to."""

    _command = "examples"

    def __init__(self, name: str | None, copied: Path | None) -> None:
        super().__init__([], {"name": name})
        self._name = name
        self._copied = copied

    @quantity
    def examples(self) -> list[Record]:
        """Each example's `name`, `file` and what it `shows`."""
        listed = catalogue().items()
        return [
            Record(name=name, **entry)
            for name, entry in listed
            if self._name in (None, name, entry["file"])
        ]

    @quantity
    def copied_to(self) -> str:
        if self._copied is None:
            raise Undefined("no example was named")
        return str(self._copied)

    def _tables(self) -> dict[str, Table]:
        return {
            "examples": [
                ["name", "file", "shows"],
                *(list(e.values()) for e in self.examples or ()),
            ]
        }


@command
def examples(name: str | None = None, output: PathLike | None = None) -> Examples:
    """List the bundled examples, or copy the one named to `output` (by default, to this folder).

    Without a name, `output` gets the list.
    """
    if name is None:
        listed = Examples(None, None)
        if output is not None:
            listed.save(output)
        return listed
    example(name)
    source = example_path(name)
    assert source is not None
    destination = Path(output or ".").expanduser()
    text = source.read_text(encoding="utf-8")
    if destination.is_dir():
        destination /= source.name
        if destination.exists() and destination.read_bytes() != text.encode():
            raise InputError(str(destination), "it already exists", "Name the copy with -o.")
    write_text(destination, text)
    return Examples(name, destination)
