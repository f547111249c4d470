"""The bundled examples."""

from __future__ import annotations

from pathlib import Path

FOLDER = Path(__file__).parent / "bundled"


def catalogue() -> dict[str, dict[str, str]]:
    """Each example's file and what it shows, by name."""
    import tomllib

    listed = tomllib.loads((FOLDER / "catalogue.toml").read_text(encoding="utf-8"))
    return {Path(file).stem: {"file": file, "shows": shows} for file, shows in listed.items()}


def example_path(name: str) -> Path | None:
    """The file of the example with this name, which may include the file's ending."""
    for key, entry in catalogue().items():
        if name in (key, entry["file"]):
            return FOLDER / entry["file"]
    return None
