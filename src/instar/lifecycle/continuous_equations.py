"""A continuous model's equations, for people to read, in the notation of Gurney, Nisbet and Lawton.

For a stage, R is recruitment, M maturation, D the per-capita loss, P the survival through the stage
and tau its duration.
"""

from __future__ import annotations

from collections.abc import Iterator

from instar.expressions.latex import name_to_latex, to_latex
from instar.expressions.printing import to_text
from instar.expressions.trees import ONE, ZERO, Expr, add_up, call, find, leaf
from instar.lifecycle.action_equations import Equation, action_equations
from instar.lifecycle.fates import Life, Outcome, Trigger
from instar.lifecycle.interpret import as_written
from instar.model.model import Model, scope_of

_T = leaf("name", "t")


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
    cycle = as_written(model)
    found = [line for life in cycle.lives.values() for line in _stage(model, life)]
    found += [_rate_of(name, change) for name, change in cycle.variables.items()]
    found += [_equal(leaf("name", name), value) for name, value in model.define.items()]
    return [*found, *action_equations(model)]


def _varies_within(model: Model, life: Life, rate: Expr) -> bool:
    return bool(find([scope_of(model).bind(rate, life.name)], "trait", "own", "density"))


def _recruitment(model: Model, target: Life) -> Iterator[tuple[Expr, Outcome]]:
    """Each flow into a stage."""
    for life in as_written(model).lives.values():
        for fate in life.fates:
            for outcome in fate.outcomes:
                if outcome.target != target.name:
                    continue
                rate = fate.rate * outcome.amount
                if fate.trigger is Trigger.ENDING:
                    yield rate * _symbol("M", life.name), outcome
                elif _varies_within(model, life, rate):
                    yield Expr("total", [rate], life.name), outcome
                else:
                    yield rate * leaf("name", life.name), outcome
    yield from ((immigrants.amount, immigrants) for immigrants in target.immigrants)


def _stage(model: Model, life: Life) -> Iterator[Equation]:
    name = life.name
    count, recruits, matured = leaf("name", name), _symbol("R", name), _symbol("M", name)
    arrivals = list(_recruitment(model, life))
    inflow = add_up(amount for amount, _ in arrivals)
    if not life.traits:
        yield _rate_of(name, inflow - life.loss * count)
        return
    states = [
        (trait, value)
        for _, outcome in arrivals
        for trait, value in zip(life.traits, outcome.arrival, strict=True)
        if not (trait.is_clock and value is ZERO)
    ]
    is_structured = (
        states or life.state or _varies_within(model, life, life.loss + life.traits[0].growth)
    )
    if is_structured:
        yield _transport(life)
    else:
        yield _rate_of(name, recruits - matured - _symbol("D", name) * count)
    yield _equal(recruits, inflow)
    for trait, value in states:
        yield _filled(
            "  entering at <z> = <x>", r"\text{entering at } <z> = <x>", z=trait.leaf, x=value
        )
    yield _equal(_symbol("D", name), life.loss)
    if not is_structured:
        yield from _maturation(life)
    elif life.traits[0].is_clock or any(route.at_end for route in life.routes):
        yield _filled(
            "<M> = the flow out of the end of the stage",
            r"<M> = \text{the flow out of the end of the stage}",
            M=matured,
        )


def _transport(life: Life) -> Equation:
    n = Expr("symbol", [], ("n", life.name))
    terms = [_filled("d <n>/dt", r"\frac{\partial <n>}{\partial t}", n=n)]
    for trait in life.traits:
        if trait.growth is not ZERO:
            latex = r" + \frac{\partial (<f>)}{\partial <z>}"
            terms.append(_filled(" + d(<f>)/d<z>", latex, f=trait.growth * n, z=trait.leaf))
    terms.append(_filled(" = <x>", " = <x>", x=-_symbol("D", life.name) * n))
    for trait in life.traits:
        if trait.diffusion is not ZERO:
            latex = r" + \frac{\partial^2 (<f>)}{\partial <z>^2}"
            terms.append(_filled(" + d2(<f>)/d<z>2", latex, f=trait.diffusion * n, z=trait.leaf))
    return Equation("".join(term.text for term in terms), "".join(term.latex for term in terms))


def _maturation(life: Life) -> Iterator[Equation]:
    name, earlier = life.name, leaf("name", "s")
    matured, survival, loss = _symbol("M", name), _symbol("P", name), _symbol("D", name, earlier)
    if life.drawn_duration:
        yield _filled(
            "<M> = the mean of <R> * exp(-integral of <D> from t - a to t), over a ~ <law>",
            r"<M> = \mathbb{E}\left[<R>\, e^{-\int_{t-a}^{t} <D>\,ds}\right], \quad a \sim <law>",
            M=matured,
            R=_symbol("R", name, _T - leaf("name", "a")),
            D=loss,
            law=life.drawn_duration,
        )
        return
    entered = call("sub", _T, life.duration or _symbol("tau", name))
    speeding = ONE if life.duration else _symbol("g", name) / _symbol("g", name, entered)
    yield _equal(matured, _symbol("R", name, entered) * survival * speeding)
    yield _filled(
        "<P> = exp(-integral of <D> from <a> to t)",
        r"<P> = \exp\left(-\int_{<a>}^{t} <D>\,ds\right)",
        P=survival,
        D=loss,
        a=entered,
    )
    if life.duration is None:
        yield _equal(_symbol("g", name), life.traits[0].growth)
        yield _filled(
            "1 = integral of <g> from <a> to t",
            r"1 = \int_{<a>}^{t} <g>\,ds",
            g=_symbol("g", name, earlier),
            a=entered,
        )
