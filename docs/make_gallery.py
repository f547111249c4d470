"""Write gallery.md and its figures."""

from pathlib import Path

import matplotlib.pyplot as plt

import instar

HERE = Path(__file__).parent
FIGURES = {
    "thistle": ("analyze thistle", lambda: instar.analyze("thistle")),
    "oenothera": ("analyze oenothera", lambda: instar.analyze("oenothera")),
    "blowfly": ("simulate blowfly --until 300", lambda: instar.simulate("blowfly", 300)),
    "ricker": ("bifurcate ricker --vary r=1:3", lambda: instar.bifurcate("ricker", "r=1:3")),
    "wild_ass": (
        "viability wild_ass --until 100 --seed 1",
        lambda: instar.viability("wild_ass", until=100, seed=1),
    ),
    "primrose": (
        "evolve oenothera --trait flower_intercept=-35:-18",
        lambda: instar.evolve("oenothera", "flower_intercept=-35:-18"),
    ),
}

lines = ["# Gallery", "", "Add `-o figure.png` to any of these commands.", ""]
for name, (command, result) in FIGURES.items():
    result().plot().savefig(HERE / "figures" / f"{name}.png", dpi=70)
    plt.close("all")
    lines += [f"`instar {command}`", "", f"![{name}](figures/{name}.png)", ""]
lines += ["## All the examples", "", "| name | shows |", "|---|---|"]
lines += [f"| `{example.name}` | {example.shows} |" for example in instar.examples().examples]
(HERE / "gallery.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
