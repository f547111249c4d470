"""The model file: TOML, read and written."""

from __future__ import annotations

import json
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from instar import limits
from instar.errors import InputError
from instar.expressions.trees import find
from instar.io.parameter_tables import with_tables_read
from instar.model import fields
from instar.model.actions import EFFECTS
from instar.model.model import Model, scope_of, with_warnings
from instar.model.rules import uses

_DOTTED = (
    "state",
    "growth",
    "diffusion",
    "next",
    "becomes",
    "produces",
    "clones",
    "contributes",
    "events",
    *EFFECTS,
)
"""Tables of a stage or action that are written a line for each key, as in becomes.adult = 0.5."""


def is_model_text(text: str) -> bool:
    return bool(re.search(r"(?m)^\s*(format\s*=|time\s*=\s*['\"]|\[stages[].])", text[:20_000]))


def parse_model(text: str, folder: Path = Path()) -> Model:
    if len(text) > limits.MODEL_FILE_BYTES:
        cause = f"the model file is over {limits.MODEL_FILE_BYTES // 10**6} MB"
        raise InputError("", cause, "Keep long records in a file of their own.")
    try:
        document = json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(text)
    except ValueError as error:
        remedy = (
            'Put expressions and names in straight quotes, as in next = "adult", and write '
            "decimals as 0.5."
        )
        raise InputError("", f"it is not valid TOML or JSON: {error}", remedy) from None
    except RecursionError:
        raise InputError("", "its brackets are nested too deeply", "Simplify it.") from None
    return from_document(document, folder)


def from_document(document: Mapping[str, Any], folder: Path = Path()) -> Model:
    """A model from its file's contents, or from a result or provenance that holds them."""
    for key in ("provenance", "model"):
        if "format" not in document and isinstance(document.get(key), Mapping):
            document = document[key]
    fields.require(fields.table(document), "format")
    document, notices = with_tables_read(document, folder)
    return with_warnings(Model(**document), *notices)


def to_toml(model: Model) -> str:
    import tomlkit

    scope = scope_of(model)
    written = [*model.define.values(), *(use.expression for use in uses(scope))]
    if model.functions or find(written, "python"):
        cause = "it calls a Python function, and a model file holds only data"
        raise InputError("the model", cause, "Write the function as an expression.")

    def spell(value: Any) -> str:
        if isinstance(value, Mapping):
            return "{ " + ", ".join(lines(value)) + " }" if value else "{}"
        if isinstance(value, list):
            return f"[{', '.join(map(spell, value))}]"
        return repr(value) if fields.is_number(value) else tomlkit.item(value).as_string()

    def key(name: str) -> str:
        return tomlkit.key(name).as_string()

    def lines(table: Mapping[str, Any], dotted: tuple[str, ...] = ()) -> Iterator[str]:
        for name, value in table.items():
            if name in dotted and isinstance(value, Mapping):
                yield from (f"{name}.{line}" for line in lines(value))
            else:
                yield f"{key(name)} = {spell(value)}"

    document = model.to_dict()
    blocks = [list(lines({k: v for k, v in document.items() if not isinstance(v, Mapping)}))]
    for section in ("groups", "parameters", "define", "inputs"):
        if section in document:
            blocks.append([f"[{section}]", *lines(document[section])])
    for section in ("variables", "stages", "actions"):
        for name, table in document.get(section, {}).items():
            blocks.append([f"[{section}.{key(name)}]", *lines(table, _DOTTED)])
    if "outcomes" in document:
        blocks.append(["[outcomes]", *lines(document["outcomes"])])
    return "\n\n".join("\n".join(block) for block in blocks) + "\n"
