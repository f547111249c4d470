"""The life-cycle diagram, drawn with Matplotlib alone."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from matplotlib.text import Text

from instar.analysis.result import Result
from instar.arrays import Floats
from instar.errors import Undefined
from instar.expressions.printing import to_text
from instar.expressions.trees import ONE, Expr
from instar.lifecycle.fates import Fate, Kind, Outcome, Trigger
from instar.lifecycle.groups.expansion import in_outline
from instar.lifecycle.interpret import as_written
from instar.model.model import Model
from instar.model.stage import Stage
from instar.reporting.plots.style import BLUE, GREEN, GREY, ORANGE, literal

_MOST_STAGES = 40
_MOST_LABELS = 40
_MOST_LEVELS = 8
"""With more stages than this in all, one level of each stands for the rest."""
_RING = np.array([1.45, 1.0])
"""The half-axes of the ellipse on which the stages stand."""
_CENTRED: dict[str, Any] = {"ha": "center", "va": "center"}
_STAGE_BOX = {"boxstyle": "round,pad=0.45", "facecolor": "#F1F5F9", "edgecolor": GREY}
_LABEL_BOX = {"boxstyle": "round,pad=0.1", "facecolor": "white", "edgecolor": "none", "alpha": 0.9}


class Look(NamedTuple):
    name: str
    colour: str
    dashes: str

    @property
    def line(self) -> dict[str, Any]:
        return {"color": self.colour, "linestyle": self.dashes}

    @property
    def arrow(self) -> dict[str, Any]:
        return {"arrowstyle": "-|>", "mutation_scale": 13, **self.line}


_LOOKS = {
    Kind.MOVE: Look("survival", BLUE, "-"),
    Kind.BIRTH: Look("births", ORANGE, "--"),
    Kind.CLONE: Look("clones", GREEN, ":"),
    Kind.UNSPLIT: Look("survival and births", GREY, "-"),
}


class Arrow(NamedTuple):
    origin: str
    target: str
    kind: Kind
    label: str


def _short(rate: Expr) -> str:
    return f"{rate.value:.4g}" if rate.op == "number" else literal(to_text(rate), 22)


def _label(fate: Fate, outcome: Outcome) -> str:
    """What the user wrote for this flow: an event's name, a number, a rate or a share."""
    if fate.event:
        return literal(fate.event)
    if fate.trigger is Trigger.EACH_STEP:
        return _short(outcome.amount)
    if outcome.place == fate.place:
        return _short(fate.rate)
    return "" if outcome.amount is ONE else _short(outcome.amount)  # at the end of the stage


def arrows_of(model: Model) -> list[Arrow]:
    lives = as_written(model).lives
    if not lives:
        return list(_matrix_arrows(model))
    # A flow with a choice of ages has several outcomes, which share their place and one arrow.
    by_place: dict[tuple[str, str], Arrow] = {}
    for name, life in lives.items():
        for fate in life.fates:
            for outcome in fate.outcomes:
                arrow = Arrow(name, outcome.target, outcome.kind, _label(fate, outcome))
                by_place.setdefault((outcome.place, outcome.target), arrow)
    return list(by_place.values())


def _matrix_arrows(model: Model) -> Iterator[Arrow]:
    """A model that was given as matrices has no fates, just an arrow for each entry."""
    for name, stage in model.stages.items():
        for kind, flows in (
            (Kind.MOVE, stage.becomes),
            (Kind.BIRTH, stage.produces),
            (Kind.CLONE, stage.clones),
            (Kind.UNSPLIT, stage.contributes),
        ):
            for target, flow in flows.items():
                yield Arrow(name, target, kind, _short(flow.rate))


def _caption(name: str, stage: Stage) -> str:
    lines = [literal(line, 16) for line in textwrap.wrap(name, 14)[:2]]
    if stage.ages:
        first, last = stage.ages
        lines.append(f"ages {first}\u2013{last}{'+' if stage.open_ended else ''}")
    if stage.duration is not None:
        lines.append(f"lasts {literal(_short(stage.duration), 12)}")
    return "\n".join([*lines, *(f"by {literal(trait)}" for trait in stage.state)])


def _font_size(stages: int) -> int:
    if stages <= 6:
        return 10
    return 8 if stages <= 14 else 6


def _positions(stages: int) -> Floats:
    """On a ring, clockwise from the left. A single stage is at the centre."""
    if stages == 1:
        return np.zeros((1, 2))
    angles = np.pi - 2 * np.pi * np.arange(stages) / stages
    return np.column_stack([np.cos(angles), np.sin(angles)]) * _RING


def _draw_loop(axes: Axes, box: Text, look: Look, earlier: int) -> Floats:
    """Most of a circle beside a stage, around any `earlier` ones. Gives its label's place."""
    point = np.array(box.get_position())
    side = np.array([0.0, 1.0 if point[1] >= -0.3 else -1.0])
    radius = 0.17 * (1 + 0.45 * earlier)
    centre = point + side * (0.13 + radius)
    turn = np.arctan2(-side[1], -side[0]) + np.linspace(0.3, 2 * np.pi - 0.75, 40)
    loop = centre + radius * np.column_stack([np.cos(turn), np.sin(turn)])
    axes.plot(*loop[:-1].T, linewidth=1, **look.line)
    axes.add_patch(FancyArrowPatch(loop[-3], loop[-1], shrinkA=0, shrinkB=0, **look.arrow))
    return centre + side * (radius + 0.08)


def _draw_arc(
    axes: Axes, boxes: tuple[Text, Text], look: Look, earlier: int, along: float
) -> Floats:
    """An arrow that bends to its left, more than any `earlier` ones, so that opposite arrows keep
    apart. Gives the point that lies this share `along` it."""
    origin, target = boxes
    start = np.array(origin.get_position())
    end = np.array(target.get_position())
    bend = -0.22 - 0.2 * earlier
    shape = {
        "patchA": origin.get_bbox_patch(),
        "patchB": target.get_bbox_patch(),
        "connectionstyle": f"arc3,rad={bend}",
    }
    axes.annotate("", tuple(end), tuple(start), arrowprops=look.arrow | shape, zorder=4)
    across = np.array([end[1] - start[1], start[0] - end[0]])
    return start + along * (end - start) + 2 * along * (1 - along) * bend * across


def paint(result: Result, axes: Axes) -> None:
    model = result.context.model
    if len(model.stages) > _MOST_LEVELS:
        model = in_outline(model)
    count = len(model.stages)
    if not 0 < count <= _MOST_STAGES:
        raise Undefined(f"a life cycle is drawn for 1 to {_MOST_STAGES} stages")
    size = _font_size(count)
    boxes = {
        name: axes.text(
            x, y, _caption(name, stage), size=size, bbox=_STAGE_BOX, zorder=3, **_CENTRED
        )
        for (x, y), (name, stage) in zip(_positions(count), model.stages.items(), strict=True)
    }

    arrows = arrows_of(model)
    along = 0.5 if count < 4 else 0.42  # off centre, so that crossing arrows' labels keep apart
    drawn: Counter[tuple[str, str]] = Counter()
    for origin, target, kind, label in arrows:
        look = _LOOKS[kind]
        earlier = drawn[origin, target]
        drawn[origin, target] += 1
        if origin == target:
            x, y = _draw_loop(axes, boxes[origin], look, earlier)
        else:
            x, y = _draw_arc(axes, (boxes[origin], boxes[target]), look, earlier, along)
        if label and len(arrows) <= _MOST_LABELS:
            axes.text(
                x,
                y,
                label,
                size=size - 1.5,
                color=look.colour,
                bbox=_LABEL_BOX,
                zorder=5,
                **_CENTRED,
            )

    looks = list(dict.fromkeys(_LOOKS[arrow.kind] for arrow in arrows))
    keys = [Line2D([], [], **look.line) for look in looks]
    axes.legend(keys, [look.name for look in looks], loc="lower right", fontsize=8)
    axes.set(xlim=(-2.4, 2.4), ylim=(-1.65, 1.65), aspect="equal", title="Life cycle")
    axes.axis("off")
