"""With INSTAR_PRECOMPILE=1, a wheel holds the compiled solvers. Otherwise this does nothing."""

from __future__ import annotations

import os
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PLACE_IN_WHEEL = "instar/evaluation/machine_code/precompiled"


def _is_wanted() -> bool:
    return os.environ.get("INSTAR_PRECOMPILE") == "1"


class Precompile(BuildHookInterface):
    scratch: tempfile.TemporaryDirectory[str] | None = None

    def dependencies(self) -> list[str]:
        """Compiling runs Instar itself."""
        return list(self.metadata.core.dependencies) if _is_wanted() else []

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if not _is_wanted() or version == "editable":
            return
        self.scratch = tempfile.TemporaryDirectory()
        solvers = Path(self.scratch.name, "solvers")
        # An installer may have put the build's dependencies on this path.
        path = [str(Path(self.root, "src")), *filter(None, [os.environ.get("PYTHONPATH")])]
        settings = {
            "PYTHONPATH": os.pathsep.join(path),
            "INSTAR_CACHE": str(Path(self.scratch.name, "cache")),
        }
        command = [sys.executable, "-B", "-m", "instar.cli.precompile", str(solvers)]
        subprocess.run(command, env=os.environ | settings, check=True)

        build_data["force_include"][str(solvers)] = PLACE_IN_WHEEL
        build_data["pure_python"] = False
        platform = os.environ.get("INSTAR_PLATFORM") or sysconfig.get_platform()
        build_data["tag"] = f"py3-none-{platform.replace('-', '_').replace('.', '_')}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        if self.scratch is not None:
            self.scratch.cleanup()
