"""A discrete model's equations, for people to read."""

from __future__ import annotations

from collections.abc import Iterator

from instar.expressions.printing import to_text
from instar.expressions.trees import ONE, Expr, call, leaf
from instar.model.model import Model
from instar.model.stage import Stage, outflows, traits


def equations(model: Model) -> list[str]:
    """One line for each stage's total and each variable. A prime marks the next census."""
    gains: dict[str, list[str]] = {name: [] for name in model.stages}
    notes = []
    for name, stage in model.stages.items():
        for target, rate, state in _flows(model, name, stage):
            amount = Expr("total", [rate], name) if traits(stage) else rate * leaf("name", name)
            gains[target].append(to_text(amount) + state)
        if stage.immigration is not None:
            gains[name].append(to_text(stage.immigration.rate))
        if stage.ages:
            end = "stay there" if stage.open_ended else "die"
            notes.append(f"Survivors in {name} age by 1; at {stage.ages[1]} they {end}.")
        elif stage.duration is not None:
            notes.append(f"Survivors in {name} age by 1, from 0 on entry.")
    lines = [f"{name}' = {' + '.join(terms) or '0'}" for name, terms in gains.items()]
    lines += [f"{name}' = {to_text(v.update)}" for name, v in model.variables.items() if v.update]
    return lines + [f"{name} = {to_text(value)}" for name, value in model.define.items()] + notes


def _flows(model: Model, name: str, stage: Stage) -> Iterator[tuple[str, Expr, str]]:
    chances = {f"events.{key}": event.rate for key, event in stage.events.items()}
    age = leaf("name", "age")
    for place, kind, target, flow in outflows(stage):
        rate = chances.get(place.removesuffix(f".{kind}.{target}"), ONE) * flow.rate
        state = "".join(f" [{trait} = {to_text(value)}]" for trait, value in flow.arrival.items())
        entered = model.stages[target] if stage.ages else stage
        if kind == "next":
            continue
        if kind == "becomes" and target == name and stage.duration is not None:
            last = (
                stage.duration - 1
                if stage.duration.op != "number"
                else Expr("number", value=stage.duration.value - 1)
            )
            for onward, share in stage.next.items():
                yield onward, rate * share.rate * call("eq", age, last), ""
            rate *= call("lt", age, last)
        elif kind == "becomes" and stage.ages and entered.ages:
            outlives = entered.ages[1] <= stage.ages[1] and not entered.open_ended
            rate *= call("lt", age, entered.ages[1]) if outlives and not flow.arrival else ONE
        yield target, rate, state
