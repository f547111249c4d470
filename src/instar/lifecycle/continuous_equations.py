"""A continuous model's equations, for people to read, in the notation of Gurney, Nisbet and Lawton.

For a stage, R is recruitment, M maturation, D the per-capita loss, P the survival through the stage
and tau its duration.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from instar.expressions.latex import name_to_latex, to_latex
from instar.expressions.printing import to_text
from instar.expressions.trees import ONE, ZERO, Expr, add_up, call, find, leaf
from instar.model.model import Model, scope_of
from instar.model.stage import Stage, is_timed, outflows, traits

_T = leaf("name", "t")


class Equation(NamedTuple):
    text: str
    latex: str


def _symbol(letter: str, stage: str, time: Expr = _T) -> Expr:
    return Expr("symbol", [time], (letter, stage))


def _equal(left: Expr, right: Expr) -> Equation:
    return Equation(f"{to_text(left)} = {to_text(right)}", f"{to_latex(left)} = {to_latex(right)}")


def _rate_of(name: str, change: Expr) -> Equation:
    return Equation(
        f"d {name}/dt = {to_text(change)}",
        rf"\frac{{d\,{name_to_latex(name)}}}{{dt}} = {to_latex(change)}",
    )


def _filled(text: str, latex: str, **parts: Expr) -> Equation:
    """Templates in which <x> stands for an expression."""
    for key, part in parts.items():
        text, latex = (
            text.replace(f"<{key}>", to_text(part)),
            latex.replace(f"<{key}>", to_latex(part)),
        )
    return Equation(text, latex)


def equations(model: Model) -> list[Equation]:
    found = [line for name, stage in model.stages.items() for line in _stage(model, name, stage)]
    found += [_rate_of(name, variable.change or ZERO) for name, variable in model.variables.items()]
    return found + [_equal(leaf("name", name), value) for name, value in model.define.items()]


def _varies_within(model: Model, name: str, rate: Expr) -> bool:
    return bool(traits(model.stages[name])) and bool(
        find([scope_of(model).bind(rate, name)], "trait", "own", "density")
    )


def _recruitment(model: Model, target: str) -> Iterator[tuple[Expr, dict[str, Expr]]]:
    for name, stage in model.stages.items():
        events = {f"events.{key}": event.rate for key, event in stage.events.items()}
        for place, kind, entered, flow in outflows(stage):
            rate = events.get(place.removesuffix(f".{kind}.{entered}"), ONE) * flow.rate
            if entered == target and kind == "next":
                yield rate * _symbol("M", name), dict(flow.arrival)
            elif entered == target:
                summed = _varies_within(model, name, rate)
                yield (
                    Expr("total", [rate], name) if summed else rate * leaf("name", name),
                    dict(flow.arrival),
                )
    if flow_in := model.stages[target].immigration:
        yield flow_in.rate, dict(flow_in.arrival)


def _stage(model: Model, name: str, stage: Stage) -> Iterator[Equation]:
    count, recruits, matured = leaf("name", name), _symbol("R", name), _symbol("M", name)
    leaving = [
        *(flow.rate for flow in stage.becomes.values()),
        *(e.rate for e in stage.events.values()),
    ]
    loss = add_up([stage.mortality or ZERO, *leaving])
    arrivals = list(_recruitment(model, name))
    inflow = add_up(amount for amount, _ in arrivals)
    if not traits(stage):
        yield _rate_of(name, inflow - loss * count)
        return
    structured = bool(stage.state) or _varies_within(
        model, name, loss + (stage.development or ZERO)
    )
    yield (
        _transport(name, stage)
        if structured
        else _rate_of(name, recruits - matured - _symbol("D", name) * count)
    )
    yield _equal(recruits, inflow)
    for _, state in arrivals:
        for trait, value in state.items():
            yield _filled(
                "  entering at <z> = <x>",
                r"\text{entering at } <z> = <x>",
                z=leaf("name", trait),
                x=value,
            )
    yield _equal(_symbol("D", name), loss)
    if structured and (stage.next or is_timed(stage)):
        yield _filled(
            "<M> = the flow out of the end of the stage",
            r"<M> = \text{the flow out of the end of the stage}",
            M=matured,
        )
    elif not structured:
        yield from _maturation(model, name, stage)


def _transport(name: str, stage: Stage) -> Equation:
    speeds = dict(stage.growth)
    if is_timed(stage):
        speeds = ({"progress": stage.development} if stage.development else {"age": ONE}) | speeds
    n = Expr("symbol", [], ("n", name))
    lines = [_filled("d <n>/dt", r"\frac{\partial <n>}{\partial t}", n=n)]
    for trait, speed in speeds.items():
        lines.append(
            _filled(
                " + d(<f>)/d<z>",
                r" + \frac{\partial (<f>)}{\partial <z>}",
                f=speed * n,
                z=leaf("name", trait),
            )
        )
    lines.append(_filled(" = <x>", " = <x>", x=-_symbol("D", name) * n))
    for trait, spread in stage.diffusion.items():
        lines.append(
            _filled(
                " + d2(<f>)/d<z>2",
                r" + \frac{\partial^2 (<f>)}{\partial <z>^2}",
                f=spread * n,
                z=leaf("name", trait),
            )
        )
    return Equation(*("".join(parts) for parts in zip(*lines, strict=True)))


def _maturation(model: Model, name: str, stage: Stage) -> Iterator[Equation]:
    matured, survival, s = _symbol("M", name), _symbol("P", name), leaf("name", "s")
    loss = _symbol("D", name, s)
    if stage.duration is not None and scope_of(model).bind(stage.duration).op == "draw":
        a = leaf("name", "a")
        yield _filled(
            "<M> = the mean of <R> * exp(-integral of <D> from t - a to t), over a ~ <law>",
            r"<M> = \mathbb{E}\left[<R>\, e^{-\int_{t-a}^{t} <D>\,ds}\right], \quad a \sim <law>",
            M=matured, R=_symbol("R", name, _T - a), D=loss, law=stage.duration,
        )  # fmt: skip
        return
    then = call("sub", _T, stage.duration or _symbol("tau", name))
    ratio = ONE if stage.development is None else _symbol("g", name) / _symbol("g", name, then)
    yield _equal(matured, _symbol("R", name, then) * survival * ratio)
    yield _filled(
        "<P> = exp(-integral of <D> from <a> to t)",
        r"<P> = \exp\left(-\int_{<a>}^{t} <D>\,ds\right)",
        P=survival,
        D=loss,
        a=then,
    )
    if stage.development is not None:
        yield _equal(_symbol("g", name), stage.development)
        yield _filled(
            "1 = integral of <g> from <a> to t",
            r"1 = \int_{<a>}^{t} <g>\,ds",
            g=_symbol("g", name, s),
            a=then,
        )
