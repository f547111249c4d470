"""Run the benchmarks, or those named, and print a Markdown table."""

import importlib
import sys

SUITES = (
    "matrices",
    "delays",
    "kernels",
    "chance",
    "actions",
    "equilibria",
    "large",
    "estimation",
    "scale",
    "sensitivities",
    "patches",
)

if __name__ == "__main__":
    print("| measure | ratio | target | | the two figures (s) |\n|---|---|---|---|---|")
    for suite in sys.argv[1:] or SUITES:
        importlib.import_module(suite).main()
