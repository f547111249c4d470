"""Every snippet of the manual runs. Blocks marked `sh` need the user's own files, and are not
run."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import instar

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


SLOW = {"equilibria.md"}


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=[pytest.mark.long] if p.name in SLOW else []) for p in PAGES],
)
def test_snippets_run_and_links_lead_somewhere(page, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path("model.toml").write_text(code, encoding="utf-8")
            instar.check("model.toml")
        elif language == "console":
            for line in re.findall(r"(?m)^\$ instar (.*)", code):
                status, _, err = run(*shlex.split(line))
                assert status == 0, (line, err)
    plt.close("all")
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()
