"""The rules that tie the parts of a model together."""

from __future__ import annotations

import keyword
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from instar import limits
from instar.errors import InputError, Notice, brief, located, suggest
from instar.expressions.distributions import branches, family_of
from instar.expressions.trees import ZERO, Expr, find
from instar.expressions.vocabulary import RESERVED
from instar.model.actions import EFFECTS, Action, pooled
from instar.model.environment import NOT_DRAWN, Drawn, Input, Variable
from instar.model.fields import Frozen
from instar.model.matrix import MatrixStages
from instar.model.scope import Scope, as_parsed, is_constant
from instar.model.stage import Stage, is_timed, outflows, traits

_OTHER_TIME = {
    "discrete": {
        "mortality": "Give the chance of surviving with becomes; the rest die.",
        "development": "Use duration, in whole steps.",
        "growth": "Give the next size in becomes.",
        "diffusion": "Give the next size in becomes, as a distribution.",
    },
    "continuous": {
        "ages": "Use duration, or state.a = [0, inf] with growth.a = 1.",
        "contributes": "Use becomes and produces.",
    },
}


class Use(NamedTuple):
    """One expression of a model: where it stands, and what it may be."""

    place: str
    expression: Expr
    stage: str | None = None
    may_draw: bool = False
    constant: bool = False
    trait: str | None = None
    """The trait whose value on arrival it gives."""
    target: str | None = None
    arrival: Mapping[str, Expr] = Frozen({})
    """The stage that has that trait, and all that the flow gives its arrivals."""
    shapes_layout: bool = False
    """Whether, in discrete time, it decides which classes there are or which a flow enters."""
    must_draw: bool = False


def validate(scope: Scope, time: str, step: float) -> None:
    if not scope.stages and not scope.variables:
        raise InputError("stages", "the model has none", "Add a table such as [stages.adult].")
    if len(scope.stages) > limits.CLASSES:
        raise InputError("stages", f"there are over {limits.CLASSES:,}", "Merge some.")
    if time == "continuous" and step != 1:
        raise InputError("step", "continuous time has no step", "Remove the key.")
    stages = written_stages(scope)
    _check_names(scope, stages)
    for name, stage in stages.items():
        with located(f"stages.{name}"):
            _check_stage(stage, stages, time)
    _check_environment(scope, time)
    _check_groups(scope, stages)
    for name, action in scope.actions.items():
        with located(f"actions.{name}"):
            _check_action(scope, action)
    known_traits = {as_parsed(trait) for stage in stages.values() for trait in traits(stage)}
    for group, levels in scope.groups.items():
        known_traits |= set(map(as_parsed, (group, *levels)))
    for name, expression in scope.define.items():
        with located(f"define.{name}"):
            scope.check_names(expression, known_traits)
    if scope.is_plain:
        scope.population_defines()
    for use in uses(scope):
        with located(use.place):
            if scope.is_plain:
                _check_use(scope, use, time)
            else:  # the rest is checked when the groups are resolved
                scope.check_names(use.expression, known_traits)


def unused_keys(scope: Scope, time: str) -> Iterator[Notice]:
    """Keys that are legal in continuous time, but have no effect there."""
    if time != "continuous":
        return
    for name, stage in scope.stages.items():
        if stage.eviction != "nearest":
            message = (
                f"stages.{name}.eviction has no effect in continuous time: whoever would arrive "
                "outside the range is put at its nearest end."
            )
            yield Notice("unused_key", message)
        for word in ("produces", "clones"):
            for target, flow in getattr(stage, word).items():
                if flow.litter != "poisson":
                    message = (
                        f"stages.{name}.{word}.{target}.litter has no effect: in continuous time "
                        "these births come one at a time. For a litter, write an event."
                    )
                    yield Notice("unused_key", message)


def written_stages(scope: Scope) -> Mapping[str, Stage]:
    """The stages that can hold expressions, which those of a matrix cannot."""
    return {} if isinstance(scope.stages, MatrixStages) else scope.stages


def uses(scope: Scope) -> Iterator[Use]:
    """Every expression of the model, apart from its definitions."""
    for name, source in scope.inputs.items():
        if isinstance(source, Drawn):
            yield Use(
                f"inputs.{name}", source.distribution, may_draw=True, constant=True, must_draw=True
            )
            values = (source.autocorrelation, source.between, *source.correlation.values())
            for value in filter(None, dict.fromkeys(values)):
                yield Use(f"inputs.{name}", value, constant=True)
    for name, variable in scope.variables.items():
        for key, value in variable.expressions().items():
            yield Use(f"variables.{name}.{key}", value, constant=key == "initial")
    yield from uses_in_stages(scope)
    for name, action in scope.actions.items():
        for use in _action_uses(action):
            yield use._replace(place=f"actions.{name}.{use.place}")
    for name, condition in scope.outcomes.items():
        yield Use(f"outcomes.{name}", condition.when)
        yield Use(f"outcomes.{name}.lasting", condition.lasting, constant=True)


def _action_uses(action: Action) -> Iterator[Use]:
    yield from (Use(key, time, constant=True) for key, time in action.timing())
    if action.when is not None:
        yield Use("when", action.when)
    yield from (Use(f"remove.{stage}", share, stage) for stage, share in action.remove.items())
    for effect in ("take", "limit", "set"):
        yield from (Use(f"{effect}.{key}", value) for key, value in getattr(action, effect).items())
    for stage, flow in action.add.items():
        yield Use(f"add.{stage}", flow.rate)
        for trait, value in flow.arrival.items():
            yield Use(
                f"add.{stage}.{trait}",
                value,
                may_draw=True,
                trait=trait,
                target=stage,
                arrival=flow.arrival,
            )


def uses_in_stages(scope: Scope) -> Iterator[Use]:
    for name, stage in written_stages(scope).items():
        for use in _stage_uses(name, stage):
            yield use._replace(place=f"stages.{name}.{use.place}")


def _stage_uses(name: str, stage: Stage) -> Iterator[Use]:
    def arrivals(
        place: str, state: Mapping[str, Expr], origin: str | None, target: str = name
    ) -> Iterator[Use]:
        for trait, value in state.items():
            yield Use(
                f"{place}.{trait}",
                value,
                origin,
                may_draw=True,
                constant=place == "initial",
                trait=trait,
                target=target,
                arrival=state,
                shapes_layout=origin is not None and trait in ("age", "progress"),
            )

    if stage.duration is not None:
        yield Use("duration", stage.duration, may_draw=True, constant=True, shapes_layout=True)
    rates = {"mortality": stage.mortality, "development": stage.development}
    rates |= {f"growth.{trait}": value for trait, value in stage.growth.items()}
    rates |= {f"diffusion.{trait}": value for trait, value in stage.diffusion.items()}
    rates |= {f"events.{key}.rate": event.rate for key, event in stage.events.items()}
    yield from (Use(place, rate, name) for place, rate in rates.items() if rate is not None)
    for place, _, target, flow in outflows(stage):
        yield Use(place, flow.rate, name)
        yield from arrivals(place, flow.arrival, name, target)
        if flow.dispersion is not None:
            yield Use(f"{place}.litter", flow.dispersion, name)
    if stage.immigration is not None:
        yield Use("immigration", stage.immigration.rate)
        yield from arrivals("immigration", stage.immigration.arrival, None)
    for group in stage.initial:
        yield Use("initial", group.amount, name if group.is_density else None, constant=True)
        yield from arrivals("initial", group.arrival, None)


def _check_use(scope: Scope, use: Use, time: str) -> None:
    bound = scope.bind(use.expression, use.stage)
    _check_new_traits(scope, use, time)
    scope.refuse_array(bound)
    if use.must_draw:
        _check_input(bound)
    if bound.op == "draw" and not use.may_draw:
        remedy = "Chance enters rates only through [inputs]: name it there, and use the name."
        raise InputError("", "this cannot be a distribution", remedy)
    if use.constant and not is_constant(bound):
        remedy = "Use only numbers and parameters."
        if use.shapes_layout:
            remedy += " For a duration that varies, use development."
        raise InputError("", "this must be constant", remedy)


def _check_new_traits(scope: Scope, use: Use, time: str) -> None:
    """new.z is the argument of z's own pdf(), or the value just given to an earlier trait."""
    bound = scope.bind(use.expression, use.stage)
    if bound.op != "draw" and not find([bound], "new"):
        return
    for condition, value in branches(bound):
        is_pdf = family_of(value) == "pdf"
        if is_pdf and (time != "discrete" or use.trait is None):
            cause = (
                "pdf() gives the density of an arriving trait z in discrete time, in terms of new.z"
            )
            raise InputError("", cause, 'Write z = "pdf(exp(-abs(new.z - z)))", say.')
        named = {node.value for node in find([value, condition], "new")}
        if find([condition, *find([value], "total")], "new"):
            cause = "a new trait cannot stand inside total(), or choose between distributions"
            raise InputError("", cause, "Use it in the arguments of one distribution.")
        for trait in sorted(named - {use.trait} if is_pdf else named):
            _check_earlier_trait(scope, use, trait, time)


def _check_earlier_trait(scope: Scope, use: Use, trait: str, time: str) -> None:
    state = list(scope.stages[use.target].state) if use.target else []
    if use.trait not in state or trait not in state[: state.index(use.trait)]:
        remedy = f"Use it in the pdf() of {trait}, or for a trait that follows {trait} in `state`."
        raise InputError("", f"new.{trait} has no meaning here", remedy)
    if time == "continuous" and scope.bind(use.arrival.get(trait, ZERO), use.stage).op == "draw":
        cause = f"in continuous time new.{trait} cannot be that of a distribution"
        raise InputError("", cause, f"Give {trait} one value, with a flow or event for each.")


def _check_input(bound: Expr) -> None:
    if bound.op != "draw":
        raise InputError("", 'expected a distribution such as "normal(0, 1)"', NOT_DRAWN)
    families = {family_of(value) for _, value in branches(bound)}
    if "choice" in families and len(families) > 1:  # analyses average the two in different ways
        cause = "a condition cannot make an input either a choice() or a continuous distribution"
        raise InputError("", cause, "Make two inputs, and put the condition in [define].")


def _check_names(scope: Scope, stages: Mapping[str, Stage]) -> None:
    trait_places = {t: f"stages.{n}.state" for n, stage in stages.items() for t in stage.state}
    sections: dict[str, Iterable[str]] = {
        "parameters": scope.parameters,
        "define": scope.define,
        "inputs": scope.inputs,
        "variables": scope.variables,
        "functions": scope.functions,
        "stages": scope.stages,
        "groups": scope.groups,
        **{f"groups.{group}": levels for group, levels in scope.groups.items()},
    }
    owners: dict[str, str] = {}
    named = [(section, name) for section, names in sections.items() for name in names]
    for section, name in [*named, *((place, trait) for trait, place in trait_places.items())]:
        place, key = f"{section}.{name}", as_parsed(name)
        is_arrival = name in trait_places or section == "groups"
        if key in RESERVED or (is_arrival and key in ("count", "density")):
            raise InputError(place, f"{name!r} is a word of the model language", "Rename it.")
        if key in owners:
            raise InputError(place, f"the name is already used by {owners[key]}", "Rename one.")
        if section == "stages":
            if not name.strip() or re.search(r"[\x00-\x1f\x7f-\x9f]", name):
                raise InputError(section, f"{brief(name)} cannot name a stage", "Rename it.")
        elif not name.isidentifier() or keyword.iskeyword(name):
            remedy = "Use letters, digits and _, and no Python keyword such as lambda."
            raise InputError(place, f"{brief(name)} cannot be used in expressions", remedy)
        owners[key] = place


def _check_stage(stage: Stage, stages: Mapping[str, Stage], time: str) -> None:
    for key, remedy in _OTHER_TIME[time].items():
        if getattr(stage, key):
            raise InputError(key, f"this key has no meaning in {time} time", remedy)
    if stage.next and not is_timed(stage) and not (time == "continuous" and stage.state):
        raise InputError("next", "the stage never ends", "Give it a duration, or use becomes.")
    for place, kind, target, flow in outflows(stage):
        with located(place):
            if target not in stages:
                remedy = suggest(target, stages, "stages")
                raise InputError("", f"there is no stage {brief(target)}", remedy)
            if kind == "contributes" and (traits(stage) or traits(stages[target])):
                cause = "stages with an age or state need survival and reproduction apart"
                raise InputError("", cause, "Use becomes and produces.")
            carried = tuple(stage.state) if kind in ("becomes", "next") else ()
            _check_arrival(flow.arrival, stages[target], carried)
    if stage.immigration is not None:
        with located("immigration"):
            _check_arrival(stage.immigration.arrival, stage, ())
    with located("initial"):
        for group in stage.initial:
            if group.is_density and not traits(stage):
                raise InputError("density", "the stage has no age or state", "Give a count.")
            if not group.is_density and group.amount.value != 0:
                _check_arrival(group.arrival, stage, ())


def _check_arrival(arrival: Mapping[str, Expr], target: Stage, carried: tuple[str, ...]) -> None:
    for trait in arrival:
        if trait not in traits(target) and trait not in target.by:
            remedy = suggest(trait, ["rate", *traits(target), *target.by], "keys")
            raise InputError(trait, "unknown key: the stage entered has no such trait", remedy)
    if "age" in arrival and "progress" in arrival:
        raise InputError("", "both age and progress are given", "Keep one of them.")
    for trait in target.state:
        if trait not in arrival and trait not in carried:
            remedy = f"Add {trait} = a value or a distribution, in a table with the rate or count."
            raise InputError("", f"the arrivals have no {trait}", remedy)


def _check_environment(scope: Scope, time: str) -> None:
    wanted, other = ("update", "change") if time == "discrete" else ("change", "update")
    for name, variable in scope.variables.items():
        if getattr(variable, wanted) is None or getattr(variable, other) is not None:
            cause = f"in {time} time a variable has {wanted}, and no {other}"
            raise InputError(f"variables.{name}", cause, f'Write {wanted} = "...".')
    for name, source in scope.inputs.items():
        if time == "discrete" and source.every is not None:
            cause = "in discrete time a new value comes each step"
            raise InputError(f"inputs.{name}.every", cause, "Remove the key.")
        for partner in source.correlation if isinstance(source, Drawn) else ():
            if partner == name or not isinstance(scope.inputs.get(partner), Drawn):
                place = f"inputs.{name}.correlation.{partner}"
                raise InputError(place, "no other drawn input has this name", "Check [inputs].")


def _check_groups(scope: Scope, stages: Mapping[str, Stage]) -> None:
    sections: dict[str, Mapping[str, Stage | Variable | Input]] = {
        "stages": stages,
        "variables": scope.variables,
        "inputs": scope.inputs,
    }
    for section, owners in sections.items():
        for name, owner in owners.items():
            place = f"{section}.{name}.by"
            for group in owner.by:
                if group not in scope.groups:
                    remedy = suggest(group, scope.groups, "groups")
                    raise InputError(place, f"there is no group {brief(group)}", remedy)
            if owner.by and not name.isidentifier():
                cause = f"{brief(name)} cannot be joined to the name of a level"
                raise InputError(place, cause, "Use letters, digits and _ in the stage's name.")


def _check_action(scope: Scope, action: Action) -> None:
    for effect in EFFECTS:
        kind, known = ("variable", scope.variables) if effect == "set" else ("stage", scope.stages)
        for key in getattr(action, effect):
            names = pooled(key, known) if effect in ("take", "limit") else (key,)
            for name in names:
                if name not in known:
                    remedy = suggest(name, known, f"{kind}s")
                    raise InputError(f"{effect}.{key}", f"there is no {kind} {brief(name)}", remedy)
            if len(set(names)) < len(names):
                raise InputError(f"{effect}.{key}", "a stage is named twice", "Name each once.")
    for stage, flow in action.add.items():
        with located(f"add.{stage}"):
            _check_arrival(flow.arrival, scope.stages[stage], ())
