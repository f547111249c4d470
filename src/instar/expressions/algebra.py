"""Expressions in a distribution, such as z + gamma(...), reduced to one distribution.

| written                            | becomes                                              |
|------------------------------------|------------------------------------------------------|
| a + b * X                          | the same family if there is one; else offset, factor |
| truncated(X, low, high)            | the same for uniform and choice; else least, most    |
| A if c else B                      | one choice if both are choices or values; else either|
| any function of a choice           | a choice                                             |
| normal + normal                    | a normal                                             |
| exp(normal), log(lognormal)        | a lognormal, a normal                                |

`distributions.py` describes the results. The rules hold for written and for bound expressions.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from instar.errors import InputError
from instar.expressions import distributions
from instar.expressions.distributions import TRUNCATED, changed, changes, either, family_of, plain
from instar.expressions.trees import ONE, ZERO, Expr, call, number
from instar.expressions.vocabulary import OPERATORS

Change = Callable[[Expr], Expr]
_ENDLESS = number(math.inf)
_OF_MANY = ("draw", "list", "total", "lag")
"""Operations that do not act on one individual's one value."""
_THROUGH_INPUTS = "Chance enters rates only through [inputs]: name it there."


class Algebra:
    def __init__(self, elements: Callable[[Expr], list[Expr]]) -> None:
        self._elements = elements
        """Gives those of a list or an array."""

    def reduced(
        self, node: Expr, args: Sequence[Expr], apply: Callable[[list[Expr]], Expr]
    ) -> Expr:
        """`node` with these operands, of which some are distributions. `apply` gives it for
        operands that are not."""
        drawn = [position for position, arg in enumerate(args) if arg.op == "draw"]
        if node.op in _OF_MANY:
            remedy = f"For a mixture, write a flow or an event for each part. {_THROUGH_INPUTS}"
            inside = family_of(node) or node.op
            raise InputError("", f"a distribution cannot stand inside {inside}()", remedy)
        if node.op == "if" and 0 not in drawn:
            return self._chosen(*args)
        if not drawn:
            return apply(list(args))
        position = drawn[0]
        law = args[position]

        def with_operand(value: Expr) -> Expr:
            return self.reduced(node, [*args[:position], value, *args[position + 1 :]], apply)

        if family_of(law) == "either":
            return self._in_branches(law, with_operand)
        if len(drawn) > 1:
            if family_of(args[-1]) == "either":
                return self._in_branches(
                    args[-1], lambda last: self.reduced(node, [*args[:-1], last], apply)
                )
            return self._of_several(node, args)
        if family_of(law) == "choice":
            return self._with_values(law, with_operand)
        return self._of_one(node, args, position)

    def scaled(self, value: Expr, factor: Expr) -> Expr:
        """The product of a value or a distribution, and a value."""
        product = call("mul", value, factor)
        return self.reduced(product, product.args, lambda args: args[0] * args[1])

    def truncated(self, args: Sequence[Expr]) -> Expr:
        """A distribution, on the condition that it lies between two bounds."""
        if len(args) != 3 or args[0].op != "draw" or "draw" in (args[1].op, args[2].op):
            remedy = f"Write {TRUNCATED}(normal(0, 1), low, high); for a number use clip()."
            raise InputError("", f"{TRUNCATED}() needs a distribution and two bounds", remedy)
        return self._truncated(*args)

    def _truncated(self, law: Expr, low: Expr, high: Expr) -> Expr:
        match family_of(law):
            case "either":
                return self._in_branches(law, lambda own: self._truncated(own, low, high))
            case "pdf":
                raise _changed_pdf()
            case "uniform":
                return _redrawn(law, call("max", law.args[0], low), call("min", law.args[1], high))
            case "choice" | "":
                values, weights = self._listed(law)
                # Those left out are moved inside, so that nothing takes them for possible values.
                inside = [call("min", call("max", value, low), high) for value in values]
                kept = [call("le", low, value) * call("le", value, high) for value in values]
                return distributions.choice(inside, [*map(Expr.__mul__, weights, kept)])
        bounds = changes(law)
        for key, bound, none, tighter in (
            ("least", low, -_ENDLESS, "max"),
            ("most", high, _ENDLESS, "min"),
        ):
            if bound is not none:
                bounds[key] = call(tighter, bounds[key], bound) if key in bounds else bound
        return changed(law, bounds)

    def _in_branches(self, law: Expr, change: Change) -> Expr:
        condition, then, otherwise = law.args
        return self._chosen(condition, change(then), change(otherwise))

    def _chosen(self, condition: Expr, then: Expr, otherwise: Expr) -> Expr:
        families = {family_of(then), family_of(otherwise)}
        if families == {""}:
            return call("if", condition, then, otherwise)
        if not families <= {"", "choice"}:
            return either(condition, then, otherwise)
        branches = [self._listed(then), self._listed(otherwise)]
        count = max(len(values) for values, _ in branches)
        for values, weights in branches:
            weights += [ZERO] * (count - len(values))
            values += [values[0]] * (count - len(values))
        merged = [
            [a if a is b else call("if", condition, a, b) for a, b in zip(*lists, strict=True)]
            for lists in zip(*branches, strict=True)
        ]
        return distributions.choice(*merged)

    def _listed(self, law: Expr) -> tuple[list[Expr], list[Expr]]:
        """The values and weights of a choice, or of a single value."""
        if law.op != "draw":
            return [law], [ONE]
        values = self._elements(law.args[0])
        weights = self._elements(law.args[1]) if len(law.args) > 1 else [ONE] * len(values)
        if len(weights) != len(values):
            cause = "no choice distribution has these arguments"
            raise InputError("", cause, "It needs one weight >= 0 per value.")
        return values, weights

    def _with_values(self, law: Expr, change: Change) -> Expr:
        values = Expr("list", map(change, self._elements(law.args[0])))
        return Expr("draw", [values, *law.args[1:]], law.value)

    def _of_several(self, node: Expr, args: Sequence[Expr]) -> Expr:
        are_normal = all(family_of(arg) == "normal" and not changes(arg) for arg in args)
        if node.op not in ("add", "sub") or not are_normal:
            remedy = (
                "Only normal ones can be added. Give one distribution with the mean and sd of the "
                "whole; for a mixture, write a flow or an event for each part."
            )
            raise InputError("", f"{_spelling(node)} cannot join two distributions", remedy)
        means, sds = zip(*(arg.args for arg in args), strict=True)
        sd = call("sqrt", sds[0] ** 2 + sds[1] ** 2)
        least = call("min", *sds)  # a negative one is still to be refused
        return _redrawn(args[0], call(node.op, *means), _by_sign(least, sd, least))

    def _of_one(self, node: Expr, args: Sequence[Expr], position: int) -> Expr:
        law, other = args[position], args[position - 1]
        if family_of(law) == "pdf":
            raise _changed_pdf()
        match node.op, position:
            case "add", _:
                return _shifted(law, other)
            case "sub", 0:
                return _shifted(law, -other)
            case "sub", 1:
                return _shifted(_scaled(law, -ONE), other)
            case "neg", _:
                return _scaled(law, -ONE)
            case "mul", _:
                return _scaled(law, other)
            case "div", 0:
                is_known = other.op == "number" and other.value != 0
                return _scaled(law, number(1 / other.value) if is_known else ONE / other)
            case "exp", _ if family_of(law) == "normal":
                bounds = {key: call("exp", bound) for key, bound in changes(law).items()}
                return changed(distributions.draw("lognormal", plain(law).args, {}), bounds)
            case "log", _ if family_of(law) == "lognormal" and not changes(law):
                return distributions.draw("normal", [*distributions.arguments(law).values()], {})
        if node.op in ("min", "max", "clip"):
            remedy = (
                f"To draw only between bounds write {TRUNCATED}(normal(0, 1), low, high). To put "
                "those beyond a bound on it, make it an end of the state's range."
            )
            raise InputError("", f"{node.op}() of a distribution piles chance on the bound", remedy)
        remedy = (
            "A distribution can be shifted, scaled, truncated or chosen by a condition. "
            f"{_THROUGH_INPUTS}"
        )
        raise InputError(
            "", f"{_spelling(node)} of a distribution is no known distribution", remedy
        )


def _spelling(node: Expr) -> str:
    if node.op in OPERATORS:
        return f"'{OPERATORS[node.op]}'"
    return f"{node.value if node.op == 'call' else node.op}()"


def _changed_pdf() -> InputError:
    remedy = 'Put that in the density, as in "pdf(exp(z - new.z) if new.z > z else 0)".'
    return InputError("", "pdf() cannot be shifted, scaled or truncated", remedy)


def _redrawn(law: Expr, *args: Expr) -> Expr:
    """The same family in its first form, without any changes."""
    family = family_of(law)
    return Expr("draw", args, (family, distributions.FORMS[family][0]))


def _by_sign(value: Expr, positive: Expr, negative: Expr) -> Expr:
    """Zero counts as positive."""
    if value.op == "number":
        return positive if value.value >= 0 else negative
    return call("if", call("ge", value, 0), positive, negative)


def _shifted(law: Expr, offset: Expr) -> Expr:
    first, *others = plain(law).args
    found = {key: own if key == "factor" else offset + own for key, own in changes(law).items()}
    match family_of(law):
        case "uniform":
            return _redrawn(law, offset + first, offset + others[0])
        case "normal" | "student_t" | "skew_normal":
            return changed(_redrawn(law, offset + first, *others), found)
    return changed(law, {"offset": offset} | found)


def _scaled(law: Expr, factor: Expr) -> Expr:
    family, earlier = family_of(law), changes(law)
    found = _scaled_bounds(earlier, factor)
    size = number(abs(factor.value)) if factor.op == "number" else call("abs", factor)
    given = list(distributions.arguments(plain(law)).values())
    if family == "uniform":
        low, high = (factor * end for end in given)
        return _redrawn(law, _by_sign(factor, low, high), _by_sign(factor, high, low))
    if family in ("normal", "student_t", "skew_normal"):
        location, scale, *shape = given
        if family == "skew_normal":
            shape = [_by_sign(factor, shape[0], -shape[0])]
        return changed(_redrawn(law, factor * location, size * scale, *shape), found)
    if "offset" in earlier:
        found["offset"] = factor * earlier["offset"]
    return changed(law, found | {"factor": factor * earlier.get("factor", ONE)})


def _scaled_bounds(bounds: dict[str, Expr], factor: Expr) -> dict[str, Expr]:
    """A negative factor swaps them. A factor of 0 leaves a single value, which needs none."""
    scaled: dict[str, Expr] = {
        key: factor * bounds[key] for key in ("least", "most") if key in bounds
    }
    found = {}
    for key, opposite, none in (("least", "most", -_ENDLESS), ("most", "least", _ENDLESS)):
        bound = _by_sign(factor, scaled.get(key, none), scaled.get(opposite, none))
        if scaled and bound is not none and factor is not ZERO:
            found[key] = bound if factor.op == "number" else call("if", factor, bound, none)
    return found
