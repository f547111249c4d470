"""Print a pin for the lowest version of each dependency that pyproject.toml allows."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in [*project["dependencies"], *project["optional-dependencies"]["cluster"]]:
    name, _, floor = requirement.partition(">=")
    if not floor:
        sys.exit(f"{requirement} has no lowest version")
    print(f"{name}=={floor}")
