"""Series in the abundance of a rare population.

Each reading X of that population is written e * X, and the expression becomes

    c0 e^p0 + c1 e^p1 + ... + O(e^order)      as e falls to 0,

where the coefficients are expressions. Terms are added, multiplied and put through Taylor series as
on paper, so that (1 - exp(-a N)) / N has the limit a with no rounding. Whatever reading is left in
the coefficient of e^0 is there as a proportion.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from instar.evaluation.derivative import CORNERS, derivatives
from instar.evaluation.evaluate import Known, Program, evaluate
from instar.evaluation.operations import OPERATIONS
from instar.expressions.trees import ONE, ZERO, Expr, call, find, fold, leaf, number, walk
from instar.expressions.vocabulary import CHANGING, COMPARISONS

INFINITY = number(math.inf)
_CANCELLATION = 1e-14
_MOST_BRANCHES = 500
_MOST_SUMS_TRIED = 8
_POWER_DIGITS = 9
_LEVELLING_OFF = ("exp", "expm1", "logistic", "tanh", "erf")
"""These reach their limits at infinity faster than any power."""
_ARGUMENT = leaf("argument")


class NoExpansion(Exception):
    """The expression has no series in powers, or too few of its terms were kept."""


class Series(NamedTuple):
    terms: Mapping[float, Expr]
    """By rising power."""
    order: float = math.inf

    @property
    def lowest(self) -> float:
        return next(iter(self.terms), self.order)


class Branch(NamedTuple):
    """Two series that begin with different powers, and so cannot be written as one."""

    condition: Expr
    then: Expansion
    otherwise: Expansion


Expansion = Series | Branch


def is_reading(node: Expr, rare: Collection[str]) -> bool:
    """Whether the node is an amount of one of these stages or variables."""
    if node.op == "density":
        return node.value[0] in rare
    return node.op in ("count", "total", "entries", "deaths", "variable") and node.value in rare


def folded(node: Expr, args: list[Expr]) -> Expr:
    """The node with these operands, worked out if they are plain numbers."""
    if node.op == "if" and args[1] is args[2]:
        return args[1]
    if node.op == "if" and args[0].op == "number" and not math.isnan(args[0].value):
        return args[1] if args[0].value else args[2]
    if node.op == "pow" and (args[0] is ONE or args[1] is ZERO):
        return ONE
    if node.op == "index" and args[0].op == "list" and args[1].value in range(len(args[0].args)):
        return args[0].args[int(args[1].value)]
    built = Expr(node.op, args, node.value)
    is_plain = args and all(arg.op == "number" for arg in args)
    if is_plain and node.op in OPERATIONS and node.op != "list":
        return number(evaluate(built, {}))
    return built


def _simple(
    root: Expr, replacements: Mapping[Expr, Expr] | None = None, opaque: Collection[str] = ()
) -> Expr:
    def visit(node: Expr, args: list[Expr]) -> Expr:
        return (replacements or {}).get(node) or (folded(node, args) if args else node)

    return fold([root], visit, opaque)[root]


def _tidy(node: Expr) -> Expr:
    return folded(node, list(node.args))


def plain(value: Expr) -> Series:
    return Series({} if value is ZERO else {0.0: value})


class Algebra:
    """Of series in the abundance of the `rare` stages and variables, keeping so many terms.

    The result rests on the parameters only through the `decisions`. `may_be_zero` holds the leaves
    that are often exactly 0, such as a yes-or-no input.
    """

    def __init__(
        self,
        rare: Collection[str],
        known: Known,
        may_be_zero: Collection[Expr],
        terms: int,
        decisions: dict[Expr, float],
    ) -> None:
        self._rare = rare
        self._known = known
        self._may_be_zero = may_be_zero
        self._most_terms = terms
        self._decisions = decisions
        self._branches = 0

    def coefficient(self, value: Expansion, power: float) -> Expr:
        if isinstance(value, Branch):
            sides = [self.coefficient(side, power) for side in value[1:]]
            return _simple(call("if", value.condition, *sides))
        if value.order <= power:
            raise NoExpansion
        found = value.terms.get(power, ZERO)
        for lower, own in reversed(list(value.terms.items())):
            if lower < power and lower != 0 and not self.is_null(own):
                own = self.without_lone_reading(own)
                found = _simple(call("if", own, own * INFINITY, found))
        return found

    def begin(self) -> None:
        """Start on another expression, with a fresh allowance of branches."""
        self._branches = 0

    # What the parameters decide

    def decided(self, node: Expr) -> float | None:
        """Its value, if it is a constant."""
        if node.op == "number":
            return float(node.value)
        program = Program([node], self._known)
        if program.needs:
            return None
        self._decisions[node] = float(program({})[0])
        return self._decisions[node]

    def is_null(self, node: Expr) -> bool:
        """Whether it is always 0 at these values of the parameters. Such a term is kept wherever
        it does no harm, since its derivative is not 0."""
        if node.op in ("add", "sub"):
            sizes = call("abs", node.args[0]) + call("abs", node.args[1])
            verdict = self.decided(call("le", call("abs", node), sizes * _CANCELLATION))
        else:
            verdict = self.decided(call("eq", node, 0))
        if verdict is not None:
            return verdict == 1
        if node.op in ("add", "sub"):
            return all(map(self.is_null, node.args))
        if node.op in ("mul", "times"):
            return any(map(self.is_null, node.args))
        return node.op in ("neg", "div", "total", "lag") and self.is_null(node.args[0])

    def without_lone_reading(self, root: Expr) -> Expr:
        """A proportion takes two readings. If all are read through one sum, as in a * N / N, then
        its size cannot matter, unless a condition asks whether anyone is there at all."""
        readings = {node for node in walk([root], opaque=("total",)) if self.reads(node)}
        asked = [node.args[0] for node in find([root], "if")] + find([root], *COMPARISONS)
        if not readings or any(map(self.reads, walk(asked))):
            return root
        is_sum: dict[Expr, bool] = fold(
            [root],
            lambda node, args: self.reads(node) or (node.op == "add" and all(args)),
            opaque=("total", "lag"),
        )
        sums = [node for node in reversed(is_sum) if is_sum[node] or node.op == "lag"]
        for node in sums[:_MOST_SUMS_TRIED]:
            trial = _simple(root, {node: ONE}, opaque=("total", "lag"))
            if not any(map(self.reads, walk([trial]))):
                return trial
        return root

    def reads(self, node: Expr) -> bool:
        return is_reading(node, self._rare)

    # Arithmetic

    def _series(self, terms: Mapping[float, Expr], order: float) -> Series:
        powers = sorted(p for p, own in terms.items() if own is not ZERO and p < order)
        kept, dropped = powers[: self._most_terms], powers[self._most_terms :]
        return Series({p: terms[p] for p in kept}, dropped[0] if dropped else order)

    def add(self, a: Series, b: Series, op: str = "add") -> Series:
        terms = dict(a.terms)
        for power, own in b.terms.items():
            other = terms.get(power, ZERO)
            if op == "sub" and other is own:
                terms[power] = ZERO
            else:
                terms[power] = _tidy(other + own if op == "add" else other - own)
        return self._series(terms, min(a.order, b.order))

    def multiply(
        self, a: Series, b: Series, product: Callable[[Expr, Expr], Expr] = operator.mul
    ) -> Series:
        terms: dict[float, Expr] = {}
        for p, first in a.terms.items():
            for q, second in b.terms.items():
                power = round(p + q, _POWER_DIGITS)
                terms[power] = _tidy(terms.get(power, ZERO) + _tidy(product(first, second)))
        return self._series(terms, min(a.order + b.lowest, b.order + a.lowest))

    def _taylor(self, function: Expr, centre: Expr, step: Series) -> Series:
        """A function of `_ARGUMENT` at centre + step, where the step vanishes."""
        found, steps = plain(_simple(function, {_ARGUMENT: centre})), plain(ONE)
        for k in range(1, self._most_terms):
            (function,) = derivatives([function], _ARGUMENT)
            steps = self.multiply(steps, step)
            factor = _simple(function / math.factorial(k), {_ARGUMENT: centre})
            found = self.add(found, self.multiply(plain(factor), steps))
        return self._series(found.terms, min(found.order, self._most_terms * step.lowest))

    def power(self, base: Series, exponent: Expr) -> Expansion:
        """The leading term is taken out, which leaves (1 + step) ** exponent."""
        terms = [(p, own) for p, own in base.terms.items() if not self.is_null(own)]
        if not terms:
            if base.order < math.inf:
                raise NoExpansion
            return plain(_simple(ZERO**exponent))
        (power, leading), *rest = terms
        value = self.decided(exponent) if power else 0.0
        if value is None:
            raise NoExpansion
        relative = {round(p - power, _POWER_DIGITS): _simple(own / leading) for p, own in rest}
        factor = self._taylor(_ARGUMENT**exponent, ONE, Series(relative, base.order - power))
        scale = ONE / leading if exponent is number(-1) else leading**exponent
        found = self.multiply(Series({power * value: _simple(scale)}), factor)
        if rest and power == 0 and self._is_often_zero(leading):
            return self.choose(leading, found, self.power(Series(dict(rest), base.order), exponent))
        return found

    def _is_often_zero(self, node: Expr) -> bool:
        parts = walk([node], opaque=("total",))
        is_switched = any(part in self._may_be_zero or part.op in CORNERS for part in parts)
        return is_switched and bool(find([node], *CHANGING, "trait"))

    def function(self, op: str, value: Series) -> Expansion:
        if value.lowest < 0 and value.terms:
            (_, leading), *rest = value.terms.items()
            calm = self.function(op, Series(dict(rest), value.order))
            if self.is_null(leading):
                return calm
            if op not in _LEVELLING_OFF:
                raise NoExpansion
            leading = self.without_lone_reading(leading)
            return self.choose(leading, plain(_simple(call(op, leading * INFINITY))), calm)
        centre = value.terms.get(0.0, ZERO)
        if value.order <= 0 or (op.startswith("log") and self._is_pole(op, centre)):
            raise NoExpansion
        step = Series({p: own for p, own in value.terms.items() if p > 0}, value.order)
        return self._taylor(call(op, _ARGUMENT), centre, step)

    def _is_pole(self, op: str, centre: Expr) -> bool:
        return self.decided(call("lt", call("abs", call(op, centre)), INFINITY)) == 0

    # Conditions

    def _compare(self, op: str, a: Series, b: Series) -> Series:
        """The first term of a - b that is not 0 has the say."""
        gap = self.add(a, b, "sub")
        deciding: list[Expr] = []
        for power, own in gap.terms.items():
            if self.is_null(own):
                continue
            if deciding and gap.lowest <= 0:
                # This only breaks an exact tie, so it is taken at equal proportions.
                own = _simple(own, {part: ONE for part in walk([own]) if self.reads(part)})
            elif power < 0 or (op in ("ge", "le") and self._is_one_sided(op, own)):
                own = self.without_lone_reading(own)
            deciding.append(own)
            if self.decided(call("ne", own, 0)) == 1:
                break
        if not deciding and gap.order < math.inf:
            raise NoExpansion
        sign = deciding.pop() if deciding else ZERO
        for own in reversed(deciding):
            sign = call("if", own, own, sign)
        # Solvers judge a condition's closeness by the size of its two sides, so those are kept.
        truth = _simple(call(op, *sign.args) if sign.op == "sub" else call(op, sign, 0))
        verdict = self.decided(truth)
        return plain(truth if verdict is None else number(verdict))

    def _is_one_sided(self, op: str, term: Expr) -> bool:
        """Whether the comparison with 0 holds for any number of individuals, as N >= 0 does."""
        if any(node.op in ("total", "variable") and self.reads(node) for node in walk([term])):
            return False  # these may be negative
        return self.decided(call(op, self.without_lone_reading(term), 0)) == 1

    def choose(self, condition: Expr, then: Expansion, otherwise: Expansion) -> Expansion:
        verdict = self.decided(call("ne", condition, 0))
        if verdict is not None:
            return then if verdict else otherwise
        lowest = {side.lowest if isinstance(side, Series) else None for side in (then, otherwise)}
        if len(lowest) == 1 and None not in lowest:
            return self.merged(Branch(condition, then, otherwise))
        self._branches += 1
        if self._branches > _MOST_BRANCHES:
            raise NoExpansion
        return Branch(condition, then, otherwise)

    def merged(self, value: Expansion) -> Series:
        if isinstance(value, Series):
            return value
        a, b = self.merged(value.then), self.merged(value.otherwise)
        terms = {
            p: _simple(call("if", value.condition, a.terms.get(p, ZERO), b.terms.get(p, ZERO)))
            for p in {*a.terms, *b.terms}
        }
        return self._series(terms, min(a.order, b.order))

    def each(self, work: Callable[..., Expansion], *values: Expansion) -> Expansion:
        """Work on series, in every branch."""
        split = next((value for value in values if isinstance(value, Branch)), None)
        if split is None:
            return work(*values)

        def side(position: int) -> Expansion:
            picked = [
                own[position] if isinstance(own, Branch) and own[0] is split[0] else own
                for own in values
            ]
            return self.each(work, *picked)  # type: ignore[arg-type]

        return self.choose(split.condition, side(1), side(2))

    def truth(self, op: str, a: Expansion, b: Expansion = Series({})) -> Expr:  # noqa: B008
        return self.coefficient(self.each(functools.partial(self._compare, op), a, b), 0)

    def condition(self, value: Expansion) -> Expr:
        """Whether it is not 0."""
        if isinstance(value, Series) and value == plain(value.terms.get(0.0, ZERO)):
            return value.terms.get(0.0, ZERO)
        return self.truth("ne", value)
