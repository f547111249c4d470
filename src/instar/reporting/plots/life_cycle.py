"""The life-cycle diagram, drawn with Matplotlib alone."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from instar.analysis.result import Result
from instar.errors import Undefined
from instar.expressions.printing import to_text
from instar.expressions.trees import ONE, Expr
from instar.model.model import Model
from instar.model.stage import Stage, outflows
from instar.reporting.plots.style import BLUE, GREEN, GREY, ORANGE, literal

MOST_STAGES = 40
_KINDS: dict[str, tuple[str, str, Any]] = {
    "becomes": ("survival", BLUE, "-"),
    "next": ("survival", BLUE, "-"),
    "produces": ("births", ORANGE, "--"),
    "clones": ("clones", GREEN, ":"),
    "contributes": ("survival and births", GREY, "-"),
}


class Arrow(NamedTuple):
    origin: int
    target: int
    kind: str
    label: str


def _short(rate: Expr) -> str:
    return f"{rate.value:.4g}" if rate.op == "number" else literal(to_text(rate), 22)


def _arrows(model: Model) -> Iterator[Arrow]:
    position = {name: i for i, name in enumerate(model.stages)}
    for name, stage in model.stages.items():
        for place, kind, target, flow in outflows(stage):
            label = "" if kind == "next" and flow.rate is ONE else _short(flow.rate)
            if place.startswith("events."):
                label = literal(place.split(".")[1])
            yield Arrow(position[name], position[target], kind, label)


def _caption(name: str, stage: Stage) -> str:
    lines = [literal(line, 16) for line in textwrap.wrap(name, 14)[:2]]
    if stage.ages:
        lines.append(f"ages {stage.ages[0]}\u2013{stage.ages[1]}{'+' * stage.open_ended}")
    if stage.duration is not None:
        lines.append(f"lasts {literal(_short(stage.duration), 12)}")
    return "\n".join([*lines, *(f"by {literal(trait)}" for trait in stage.state)])


def paint(result: Result, axes: Axes) -> None:
    """Stages on a ring, clockwise from the left. Opposite arrows bend to opposite sides."""
    model, count = result._model, len(result._model.stages)
    if not 0 < count <= MOST_STAGES:
        raise Undefined(f"a life cycle is drawn for 1 to {MOST_STAGES} stages")
    angles = np.pi - 2 * np.pi * np.arange(count) / count
    outwards = (
        np.column_stack([np.cos(angles), np.sin(angles)]) if count > 1 else np.array([[0.0, 1.0]])
    )
    points = outwards * [1.45, 1.0] * (count > 1)
    size = 10 if count <= 6 else 8 if count <= 14 else 6
    box = {"boxstyle": "round,pad=0.45", "facecolor": "#F1F5F9", "edgecolor": GREY}
    nodes = [
        axes.text(
            point[0],
            point[1],
            _caption(name, stage),
            ha="center",
            va="center",
            size=size,
            bbox=box,
            zorder=3,
        )
        for point, (name, stage) in zip(points, model.stages.items(), strict=True)
    ]
    arrows = list(_arrows(model))
    repeats: dict[tuple[int, int], int] = {}
    for arrow in arrows:
        repeats[arrow[:2]] = repeat = repeats.get(arrow[:2], -1) + 1
        _, colour, dashes = _KINDS[arrow.kind]
        look = {"arrowstyle": "-|>", "mutation_scale": 13, "color": colour, "linestyle": dashes}
        start, end = points[arrow.origin], points[arrow.target]
        if arrow.origin == arrow.target:
            loop, middle = _loop(start, outwards[arrow.origin], 1 + 0.45 * repeat)
            axes.plot(*loop[:-1].T, color=colour, linestyle=dashes, linewidth=1)
            axes.add_patch(FancyArrowPatch(loop[-3], loop[-1], shrinkA=0, shrinkB=0, **look))
        else:
            bend = -0.22 - 0.2 * repeat
            ends = {
                "patchA": nodes[arrow.origin].get_bbox_patch(),
                "patchB": nodes[arrow.target].get_bbox_patch(),
            }
            axes.annotate(
                "",
                end,
                start,
                arrowprops=look | ends | {"connectionstyle": f"arc3,rad={bend}"},
                zorder=4,
            )
            across = np.array([end[1] - start[1], start[0] - end[0]])
            along = 0.5 if count < 4 else 0.42
            middle = start + along * (end - start) + 2 * along * (1 - along) * bend * across
        if arrow.label and len(arrows) <= 40:
            backing = {
                "boxstyle": "round,pad=0.1",
                "facecolor": "white",
                "edgecolor": "none",
                "alpha": 0.9,
            }
            axes.text(
                middle[0],
                middle[1],
                arrow.label,
                ha="center",
                va="center",
                size=size - 1.5,
                color=colour,
                bbox=backing,
                zorder=5,
            )
    styles = dict.fromkeys(_KINDS[arrow.kind] for arrow in arrows)
    keys = [Line2D([], [], color=colour, linestyle=dashes) for _, colour, dashes in styles]
    axes.legend(keys, [name for name, _, _ in styles], loc="lower right", fontsize=8)
    axes.set(xlim=(-2.4, 2.4), ylim=(-1.65, 1.65), aspect="equal", title="Life cycle")
    axes.axis("off")


def _loop(point: np.ndarray, outward: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Most of a circle beside a stage, and the place for its label."""
    side = np.array([0.0, 1.0 if outward[1] >= -0.3 else -1.0])
    radius = 0.17 * scale
    centre = point + side * (0.13 + radius)
    turn = np.arctan2(-side[1], -side[0]) + np.linspace(0.3, 2 * np.pi - 0.75, 40)
    return centre + radius * np.column_stack([np.cos(turn), np.sin(turn)]), centre + side * (
        radius + 0.08
    )
