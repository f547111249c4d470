"""A model with ages or fixed delays in continuous time, as a discrete one. The error is of first
order in the step."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

from instar.errors import InputError, Notice, located
from instar.expressions.trees import ONE, ZERO, Expr, add_up, call, find, leaf, number
from instar.model.environment import Record
from instar.model.flows import Flow
from instar.model.model import Model, rebuilt, with_warnings
from instar.model.rewriting import mapped
from instar.model.stage import Stage, outflows

_AGE = leaf("name", "age")


def in_steps(model: Model, step: float, endings: Mapping[str, list[float]]) -> Model:
    """`endings` has, for each distributed duration, its chance of ending in each step."""
    if model.time != "continuous":
        raise InputError("step", "the model is already in discrete time", "Leave it out.")
    for name, source in model.inputs.items():
        if not (isinstance(source, Record) and source.times) and not math.isclose(
            source.every or 1, step
        ):
            raise InputError(
                f"inputs.{name}",
                "its values do not come once a step",
                "Give it times, or set every.",
            )
    ages = {"age", *(trait for stage in model.stages.values() for trait in stage.state)}

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op in ("name", "self") and node.value in ages:
            return (leaf(node.op, "age") + 0.5) * step
        if node.op == "lag":
            return call("lag", leaf("name", node.args[0].value), call("round", args[1] / step))
        return (
            node / step
            if node.op in ("density", "entries", "deaths")
            else Expr(node.op, args, node.value)
        )

    stages = {}
    for name, stage in model.stages.items():
        with located(f"stages.{name}"):
            _require_ages(stage)
            stages[name] = _stage(
                name, mapped(stage, visit), step, endings.get(name), endings.__contains__
            )
    variables = {
        name: {"initial": v.initial, "update": leaf("name", name) + mapped(v.change, visit) * step}
        for name, v in model.variables.items()
    }
    inputs = {
        name: {k: v for k, v in words.items() if k != "every"}
        for name, words in model.to_dict().get("inputs", {}).items()
    }
    result = rebuilt(model, time="discrete", step=step, stages=stages, variables=variables,
    inputs=inputs,
                     define=mapped(model.define, visit))  # fmt: skip
    message = (
        f"Ages and durations are rounded to steps of {step:g}, and the error is proportional to "
        "the step."
    )
    return with_warnings(result, Notice("stepped", message))


def _require_ages(stage: Stage) -> None:
    remedy = "Only plain stages, durations and ages with a finite range have a Leslie form."
    if stage.development or stage.diffusion or len(stage.state) + bool(stage.duration) > 1:
        raise InputError("", "its individuals do not simply age", remedy)
    for trait, (_, high) in stage.state.items():
        if stage.growth.get(trait) is not ONE or math.isinf(high):
            raise InputError(f"state.{trait}", "it is not an age with a finite range", remedy)


def _whole(value: Expr, step: float) -> Expr:
    if find([value], "draw"):
        raise InputError(
            "", "a distribution of ages has no Leslie form", "Give a density or a number."
        )
    return (
        number(math.floor(value.value / step + 1e-9))
        if value.op == "number"
        else call("floor", value / step + 1e-9)
    )


def _arrival(state: Any, step: float) -> dict[str, Expr]:
    if "progress" in state or not state:
        return dict(state)
    return {"age": _whole(next(iter(state.values())), step)}


def _stage(
    name: str,
    stage: Stage,
    step: float,
    endings: list[float] | None,
    restarts: Callable[[str], bool],
) -> dict[str, Any]:
    loss = add_up(
        [
            stage.mortality or ZERO,
            *(f.rate for f in stage.becomes.values()),
            *(e.rate for e in stage.events.values()),
        ]
    )
    staying = call("exp", -loss * step) if loss is not ZERO else ONE
    exposure = (
        call("if", loss, -call("expm1", -loss * step) / loss, step)
        if loss is not ZERO
        else number(step)
    )
    words: dict[str, Any] = {
        "becomes": {name: {"rate": staying}},
        "produces": {},
        "clones": {},
        "next": {},
    }
    ending = ONE
    for low, high in stage.state.values():
        words["ages"] = [round(low / step), max(round(high / step) - 1, round(low / step))]
        ending = staying * call("eq", _AGE, words["ages"][1])
        words["becomes"][name]["rate"] = staying * call("lt", _AGE, words["ages"][1])
    if endings is not None:
        chance = call("index", Expr("list", map(number, endings)), _AGE)
        words["ages"], ending = [0, len(endings) - 1], staying * chance
        words["becomes"][name]["rate"] = staying * (ONE - chance)
    elif stage.duration is not None:
        words["duration"] = call("max", call("round", stage.duration / step), 1)
    events = {f"events.{key}": event.rate for key, event in stage.events.items()}
    for place, kind, target, flow in outflows(stage):
        rate = (
            events.get(place.removesuffix(f".{kind}.{target}"), ONE)
            * flow.rate
            * (ending if kind == "next" else exposure)
        )
        flows = words["becomes" if kind == "next" and "ages" in words else kind]
        with located(place):
            _add(flows, target, rate, flow, step, restarts(target))
    if stage.immigration is not None:
        words["immigration"] = {
            "rate": stage.immigration.rate * step,
            **_arrival(stage.immigration.arrival, step),
        }
    words["initial"] = [
        {"density": group.amount * step}
        if group.is_density
        else {"count": group.amount, **_arrival(group.arrival, step)}
        for group in stage.initial
    ]
    return words


def _add(
    flows: dict[str, Any], target: str, rate: Expr, flow: Flow, step: float, restarts: bool
) -> None:
    arrival, earlier = (
        _arrival(flow.arrival, step) or ({"age": ZERO} if restarts else {}),
        flows.get(target),
    )
    if (
        earlier is not None
        and {key: value for key, value in earlier.items() if key != "rate"} != arrival
    ):
        raise InputError("", "two flows enter one stage at different ages", "Use separate stages.")
    flows[target] = {"rate": rate + (earlier["rate"] if earlier else ZERO), **arrival}
