import json
import os
import re
import shlex
import shutil
import subprocess
import tomllib
from html import unescape
from importlib import resources
from pathlib import Path

import jsonschema
import pytest
from helpers import discrete

import instar
from instar.model import model, stage


@pytest.mark.parametrize(
    ("name", "sections"),
    [
        ("squirrel", ["Growth", "Through time"]),
        ("oenothera", ["Growth", "Equilibrium", "Through time"]),
        pytest.param("blowfly", ["Growth", "Equilibrium", "Through time"], marks=pytest.mark.long),
        pytest.param(
            "drought", ["Growth", "Equilibrium", "Random runs", "Risk"], marks=pytest.mark.long
        ),
    ],
)
def test_a_report_stands_alone_and_can_be_repeated(name, sections, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run("report", name, "-o", "page.html")[0] == 0
    page = Path("page.html").read_text(encoding="utf-8")
    assert re.findall("<h2>(.*?)</h2>", page)[-len(sections) - 2 : -2] == sections
    assert {link[:1] for link in re.findall(r'(?:src|href)="(?!data:)(.*?)"', page)} == {"#"}
    commands, text = map(unescape, re.findall("<pre>(.*?)</pre>", page, re.DOTALL)[-2:])
    Path("model.toml").write_text(text, encoding="utf-8")
    assert [run(*shlex.split(line)[1:])[0] for line in commands.splitlines()] == [0] * len(sections)


def test_text_stays_text():
    page = instar.report(
        discrete(
            {"N": {"produces": {"N": 2}}},
            name="<script>x</script>",
            source="<img src=x>",
            time_unit="<b>",
        )
    ).html
    assert not re.search("<script|<img src=x|<b>", page)


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_it_fits_a_phone(tmp_path):
    (tmp_path / "frame.html").write_text(
        '<iframe width="360" src="page.html" onload="const page = this.contentDocument; '
        "document.title = "
        '[page.documentElement.scrollWidth <= 360, [...page.images].every(i => i.naturalWidth)]">'
        "</iframe>"
    )
    instar.report("oenothera").save(tmp_path / "page.html")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--allow-file-access-from-files",
        f"--user-data-dir={tmp_path}",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium does not start as root with its sandbox
    found = subprocess.run(
        ["chromium", *flags, "--dump-dom", (tmp_path / "frame.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=100,
        check=True,
    )
    assert "<title>true,true</title>" in found.stdout


def test_the_schema_has_the_readers_keys_and_takes_the_examples():
    package = resources.files("instar")
    schema = json.loads(package.joinpath("model.schema.json").read_text())
    assert set(schema["properties"]) == set(model._READERS) - {"functions"}
    assert set(schema["$defs"]["stage"]["properties"]) == set(stage._READERS)
    validator = jsonschema.Draft202012Validator(schema)
    for example in instar.examples().examples:
        validator.validate(json.loads(instar.convert(example.name, to="json").text))
        if example.file.endswith(".toml"):
            validator.validate(
                tomllib.loads(
                    package.joinpath("io", "bundled", example.file).read_text(encoding="utf-8")
                )
            )
    assert not validator.is_valid({"time": "discrete", "stages": {"a": {"become": {}}}})


@pytest.mark.long
def test_the_notebook_runs_and_the_gallery_is_whole():
    docs, names = Path(__file__).parents[2] / "docs", {}
    for cell in json.loads((docs / "first-look.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    gallery = (docs / "gallery.md").read_text(encoding="utf-8")
    assert all(f"| `{example.name}` |" in gallery for example in instar.examples().examples)
