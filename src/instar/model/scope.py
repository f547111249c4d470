"""Looking names up: from the expressions that users write to bound expressions.

A bound expression has its definitions expanded, and leaves that say what they are: `parameter`,
`array`, `variable`, `input`, `time`, `count` (a stage's individuals), `numbers` (the same, by
state), `trait` (of the individual in question) and `own` (self.z inside a total).
"""

from __future__ import annotations

import contextlib
import copy
import functools
import graphlib
import math
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol, TypeVar

from instar.errors import InputError, located, suggest
from instar.expressions.algebra import Algebra
from instar.expressions.distributions import FORMS, TRUNCATED, family_of
from instar.expressions.trees import ONE, TIME, ZERO, Expr, call, find, fold, leaf, number, walk
from instar.expressions.vocabulary import CHANGING, FUNCTIONS, STAGE_FUNCTIONS
from instar.model.actions import Action, Condition
from instar.model.environment import Input, Variable
from instar.model.parameters import Parameter, is_matrix
from instar.model.stage import Stage, traits

T = TypeVar("T")

_CONSTANTS = {"t": TIME, "pi": number(math.pi), "true": ONE, "false": ZERO}
_ARRAY_OPERANDS = {"index": (0,), "interp": (1, 2)}


class _Where(NamedTuple):
    """Whose traits bare names mean, and whose `self` means."""

    stage: str | None = None
    asker: str | None = None


class _NeedsIndividual(InputError):
    """An expression uses a trait where there is no individual to have it."""


class Words(Protocol):
    """The parts of a model that give or use names."""

    @property
    def parameters(self) -> Mapping[str, Parameter]: ...
    @property
    def define(self) -> Mapping[str, Expr]: ...
    @property
    def inputs(self) -> Mapping[str, Input]: ...
    @property
    def variables(self) -> Mapping[str, Variable]: ...
    @property
    def stages(self) -> Mapping[str, Stage]: ...
    @property
    def functions(self) -> Mapping[str, Callable[..., Any]]: ...
    @property
    def groups(self) -> Mapping[str, tuple[str, ...]]: ...
    @property
    def actions(self) -> Mapping[str, Action]: ...
    @property
    def outcomes(self) -> Mapping[str, Condition]: ...


class Scope:
    """The names of one model."""

    def __init__(self, model: Words) -> None:
        parameters = model.parameters
        self.arrays = {name: len(v) for name, v in parameters.items() if isinstance(v, tuple)}
        """The length of each parameter that is an array."""
        self.parameters = tuple(parameters)
        self.define, self.inputs, self.variables = model.define, model.inputs, model.variables
        self.stages, self.functions = model.stages, model.functions
        self.groups, self.actions, self.outcomes = model.groups, model.actions, model.outcomes
        self.is_plain = not model.groups and not any(map(is_matrix, parameters.values()))
        """If not, its expressions can be bound only once its groups and matrices are expanded."""
        kinds: dict[str, Iterable[str]] = {
            "parameter": parameters,
            "input": model.inputs,
            "variable": model.variables,
            "count": model.stages,
            "define": model.define,
        }
        self._names = {
            as_parsed(name): (kind, name) for kind, names in kinds.items() for name in names
        }
        self._bound: dict[tuple[Expr, _Where], Expr] = {}
        self._remembered: dict[Callable[[Any], Any], Any] = {}
        self._refuse_circles()

    def bind(self, expression: Expr, stage: str | None = None) -> Expr:
        """The expression as it reads for an individual of `stage`, or for the whole population."""
        stack = [key for key in [(expression, _Where(stage))] if key not in self._bound]
        while stack:
            node, where = stack[-1]
            needed = list(self._operands(node, where))
            missing = [key for key in needed if key not in self._bound]
            if missing:
                stack.extend(missing)
                continue
            self._bound[stack.pop()] = self._bind(node, where, [self._bound[k] for k in needed])
        return self._bound[expression, _Where(stage)]

    def remember(self, work: Callable[[Any], T], model: Any) -> T:
        """`work(model)`, done once for all copies that differ only in parameter values."""
        if work not in self._remembered:
            self._remembered[work] = work(model)
        return self._remembered[work]

    def remembering(self, results: Mapping[Callable[[Any], Any], Any]) -> Scope:
        """A copy for which these are the results of some work, and all the rest is to be done."""
        other = copy.copy(self)
        other._remembered = dict(results)
        return other

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_remembered": {}}

    def population_defines(self) -> dict[str, Expr]:
        """The definitions that are one number for the whole population, bound."""
        found = {}
        for name, expression in self.define.items():
            with contextlib.suppress(_NeedsIndividual), located(f"define.{name}"):
                found[name] = self.bind(expression)
        reads_new: dict[Expr, bool] = fold(
            found.values(), lambda n, args: n.op == "new" or any(args)
        )
        return {
            name: bound
            for name, bound in found.items()
            if bound.op != "draw" and not self.is_array(bound) and not reads_new[bound]
        }

    def reduced(self, written: Expr) -> Expr:
        """If it is a distribution, in the form that binding gives but with the user's names."""
        return self._reduced(written, self._distributions)

    @functools.cached_property
    def _distributions(self) -> dict[str, Expr]:
        """The definitions that are distributions, reduced."""
        found: dict[str, Expr] = {}
        if find(self.define.values(), "draw"):
            for name in graphlib.TopologicalSorter(self._uses()).static_order():
                kind, own = self._names.get(name, ("", ""))
                if kind == "define":
                    with located(f"define.{own}"):
                        value = self._reduced(self.define[own], found)
                    if value.op == "draw":
                        found[name] = value
        return found

    def _reduced(self, written: Expr, named: Mapping[str, Expr]) -> Expr:
        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.op == "name":
                return named.get(node.value, node)
            if not self._acts_on_distribution(node, args):
                return node
            return self._reduce(node, args, lambda own: Expr(node.op, own, node.value))

        return fold([written], visit)[written]

    def _acts_on_distribution(self, node: Expr, args: list[Expr]) -> bool:
        return any(arg.op == "draw" for arg in args) or self._is_truncation(node)

    def _is_truncation(self, node: Expr) -> bool:
        return node.op == "call" and node.value == TRUNCATED and TRUNCATED not in self.functions

    def _reduce(self, node: Expr, args: list[Expr], apply: Callable[[list[Expr]], Expr]) -> Expr:
        algebra = Algebra(self.elements)
        if self._is_truncation(node):
            return algebra.truncated(args)
        return algebra.reduced(node, args, apply)

    def _refuse_repeated_draw(self, node: Expr) -> None:
        """In e + e, one draw and two would both be fair readings."""
        first, second = (self._names_behind(arg) & self._distributions.keys() for arg in node.args)
        if repeated := sorted(first & second):
            remedy = "For one draw, scale it. For two, write out the distribution twice."
            raise InputError("", f"the distribution {repeated[0]} is used twice", remedy)

    def _names_behind(self, written: Expr) -> set[str]:
        """Those that it uses, itself or through definitions."""
        uses = self._uses()
        found: set[str] = set()
        latest = {node.value for node in find([written], "name")}
        while latest:
            found |= latest
            latest = {name for user in latest for name in uses.get(user, ())} - found
        return found

    def elements(self, array: Expr) -> list[Expr]:
        """Of a list or an array, written or bound."""
        while array.op == "name" and self._names.get(array.value, ("", ""))[0] == "define":
            array = self.define[self._names[array.value][1]]
        if array.op == "list":
            return list(array.args)
        name = array.value if array.op == "array" else self.bind(array).value
        if name not in self.arrays:
            raise _not_an_array()
        return [call("index", array, i) for i in range(self.arrays[name])]

    def is_array(self, node: Expr) -> bool:
        return node.op in ("list", "array")

    def check_names(self, expression: Expr, known_traits: set[str]) -> None:
        """Refuse names that mean nothing in any stage."""
        for node in find([expression], "name"):
            if not any(node.value in names for names in (self._names, _CONSTANTS, known_traits)):
                remedy = suggest(node.value, [*self._names, *sorted(known_traits), "t"])
                raise InputError("", f"unknown name {node.value!r}", remedy)

    def _uses(self) -> dict[str, list[str]]:
        """The names in each definition."""
        return {
            as_parsed(name): [node.value for node in find([expression], "name")]
            for name, expression in self.define.items()
        }

    def _refuse_circles(self) -> None:
        try:
            graphlib.TopologicalSorter(self._uses()).prepare()
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
            cause = f"it is defined through itself ({' -> '.join(circle[:12])})"
            remedy = "Break the circle; a quantity that feeds on its own past is a variable."
            raise InputError(f"define.{circle[0]}", cause, remedy) from None

    def _operands(self, node: Expr, where: _Where) -> Iterator[tuple[Expr, _Where]]:
        if node.op == "name":
            kind, name = self._names.get(node.value, ("", ""))
            if kind == "define":
                yield self.define[name], where
            return
        if node.op == "total":
            where = _Where(self._stage_named(node), where.stage)
        elif node.op == "lag":
            where = _Where()
        yield from ((arg, where) for arg in node.args)

    def _bind(self, node: Expr, where: _Where, args: list[Expr]) -> Expr:
        if node.op == "name":
            return args[0] if args else self._look_up(node.value, where)
        if family_of(node) == "either":  # as `reduced` gives it
            return Expr(node.op, args, node.value)
        self._check_operands(node, args)
        if self._acts_on_distribution(node, args):
            if node.op in ("add", "sub") and args[0].op == args[1].op:
                self._refuse_repeated_draw(node)
            return self._reduce(node, args, functools.partial(self._bind, node, where))
        match node.op:
            case "self":
                return leaf("own", self._trait(node.value, where.asker, f"self.{node.value}"))
            case "total":
                stage = self._stage_named(node)
                return Expr("total", [args[0], leaf("numbers", stage)], stage)
            case "density":
                return self._density(self._stage_named(node), where.stage)
            case "entries" | "deaths":
                if args:
                    cause = f"stage {node.value} has no levels"
                    raise InputError("", cause, f"Write {node.op}({node.value}).")
                return leaf(node.op, self._stage_named(node))
            case "lag" if find(args[1:], *CHANGING):
                raise InputError("", "the length of a lag must be constant", "Use a parameter.")
            case "call":
                return Expr("python", args, self._function(node.value))
            case "clip":
                return call("min", call("max", args[0], args[1]), args[2])
            case "interp":
                return interpolation(*args)
        return Expr(node.op, args, node.value)

    def _check_operands(self, node: Expr, args: list[Expr]) -> None:
        choosing = node.op == "draw" and node.value[0] == "choice"
        arrays = (0, 1) if choosing else _ARRAY_OPERANDS.get(node.op, ())
        for position, arg in enumerate(args):
            if position in arrays and not self.is_array(arg):
                raise _not_an_array()
            takes_arrays = node.op in ("call", "python") and not self._is_truncation(node)
            if position not in arrays and not takes_arrays:
                self.refuse_array(arg)

    def refuse_array(self, node: Expr) -> None:
        if self.is_array(node):
            name = node.value or "[...]"
            raise InputError("", f"{name} is an array", f"Pick one element, as in {name}[age].")

    def _look_up(self, name: str, where: _Where) -> Expr:
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        if name in self._names:
            kind, own = self._names[name]
            return leaf("array" if own in self.arrays else kind, own)
        return leaf("trait", self._trait(name, where.stage, name))

    def _trait(self, name: str, stage: str | None, spelling: str) -> tuple[str, str]:
        own = traits(self.stages[stage]) if stage is not None else ()
        for trait in own:
            if stage is not None and as_parsed(trait) == name:
                return stage, trait
        if spelling != name and stage is None:
            remedy = "It is only available inside total(), in the rate of a stage."
            raise _NeedsIndividual("", f"{spelling} has no meaning here", remedy)
        if name in ("age", "progress") or any(name in s.state for s in self.stages.values()):
            if stage is not None:
                remedy = f"Give {stage} the ages, duration or state that it needs."
                raise InputError("", f"stage {stage} has no {name}", remedy)
            remedy = f"Sum over individuals, as in total(stage, {name})."
            raise _NeedsIndividual("", f"{name} belongs to one individual", remedy)
        raise InputError("", f"unknown name {spelling!r}", suggest(name, [*self._names, *own, "t"]))

    def _density(self, stage: str, asker: str | None) -> Expr:
        if asker is None:
            remedy = "Use it in the rate of a stage."
            raise _NeedsIndividual("", "density() needs an individual", remedy)
        needed = set(traits(self.stages[stage]))
        if not needed or not needed <= set(traits(self.stages[asker])):
            cause = f"density({stage}) needs a state that {stage} and {asker} share"
            raise InputError("", cause, f"For the number of individuals write just {stage}.")
        return leaf("density", (stage, asker))

    def _stage_named(self, node: Expr) -> str:
        kind, name = self._names.get(node.value, ("", ""))
        if kind != "count":
            cause = f"{node.op}() needs a stage, and {node.value!r} is not one"
            raise InputError("", cause, suggest(node.value, self.stages, "stages"))
        return name

    def _function(self, name: str) -> Callable[..., Any]:
        if name not in self.functions:
            legal = [*self.functions, *FUNCTIONS, *STAGE_FUNCTIONS, "lag", *FORMS, TRUNCATED]
            raise InputError("", f"unknown function {name!r}", suggest(name, legal, "functions"))
        return self.functions[name]


def _not_an_array() -> InputError:
    remedy = "Use an array from [parameters], or a list such as [1, 2]."
    return InputError("", "a single number stands where an array is needed", remedy)


def as_parsed(name: str) -> str:
    """Python's parser folds look-alike letters together, such as the micro sign and mu."""
    return name if name.isascii() else unicodedata.normalize("NFKC", name)


def interpolation(x: Expr, knots: Expr, values: Expr) -> Expr:
    """Linear interpolation, level beyond the ends, written so that it can be differentiated."""
    low = call("locate", x, knots, values)
    x0, x1, y0, y1 = (call("index", array, i) for array in (knots, values) for i in (low, low + 1))
    return y0 + (y1 - y0) * call("min", call("max", (x - x0) / (x1 - x0), 0), 1)


@functools.lru_cache(maxsize=4096)
def is_constant(bound: Expr) -> bool:
    """Whether a bound expression keeps its value throughout a run."""
    return not any(node.op in CHANGING for node in walk([bound]))
