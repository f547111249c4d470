"""An expression of a grouped model as it reads at one level, in the names of the plain model."""

from __future__ import annotations

import graphlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from instar.errors import InputError, listing, located
from instar.evaluation.folding import folded
from instar.expressions.printing import to_text
from instar.expressions.trees import ONE, ZERO, Expr, call, find, fold, leaf, number
from instar.lifecycle.groups.bounds import Bound
from instar.lifecycle.groups.levels import Grouping, Levels
from instar.model.parameters import element_name, is_matrix, shape_of
from instar.model.scope import as_parsed

_MOST_ZEROS_KEPT = 100
"""In a matrix with more elements than this, a zero is no link, and so costs nothing."""
_NOWHERE: Levels = {}


class Reads(NamedTuple):
    """The groups in which an expression reads a level."""

    own: frozenset[str] = frozenset()
    asker: frozenset[str] = frozenset()
    """As self.patch."""
    is_plain: bool = True
    """Whether it has nothing to do with groups or matrices, and so stays as it is."""


class Speller:
    def __init__(self, grouping: Grouping) -> None:
        self.grouping = grouping
        model = grouping.model
        self._names = {as_parsed(name): name for name in (*grouping.by, *model.groups)}
        self._parameters = {as_parsed(name): value for name, value in model.parameters.items()}
        self._definitions = {as_parsed(name): value for name, value in model.define.items()}
        self._reads: dict[Expr, Reads] = {}
        self._shapes: dict[Expr, tuple[int, ...]] = {}
        self._spelled: dict[tuple[object, ...], Expr] = {}
        self.local: dict[str, Expr] = {}
        """The definitions that differ among levels, at each level where they are used."""
        self.bounds: dict[str, Bound] = {}
        """The shares and correlations that have been spelled, by place."""
        needs = {
            name: [node.value for node in find([value], "name") if node.value in self._definitions]
            for name, value in self._definitions.items()
        }
        for name in graphlib.TopologicalSorter(needs).static_order():
            self.reads(self._definitions[name])

    def reads(self, root: Expr) -> Reads:
        if root not in self._reads:
            self._reads |= fold([root], self._reads_of)
        return self._reads[root]

    def _reads_of(self, node: Expr, operands: list[Reads]) -> Reads:
        name = self._names.get(node.value, "") if isinstance(node.value, str) else ""
        if name in self.grouping.groups and node.op in ("name", "self"):
            group = frozenset({name})
            return (
                Reads(group, is_plain=False)
                if node.op == "name"
                else Reads(asker=group, is_plain=False)
            )
        if node.op == "name" and node.value in self._definitions:
            inner = self._reads[self._definitions[node.value]]
            is_shared = not inner.own and not inner.asker
            return inner._replace(is_plain=is_shared and len(self.shape(node)) < 2)
        own = frozenset().union(*(part.own for part in operands))
        asker = frozenset().union(*(part.asker for part in operands))
        is_special = bool(name) or (
            node.op == "name" and (node.value in self.grouping.levels or self._is_matrix(node))
        )
        has_rows = node.op == "list" and node.args[0].op == "list"
        is_plain = not is_special and not has_rows and all(part.is_plain for part in operands)
        if node.op == "total":  # whose weight reads the levels of those who are summed
            return Reads(asker, is_plain=is_plain)
        return Reads(own, asker, is_plain)

    def spell(self, node: Expr, own: Levels = _NOWHERE, asker: Levels = _NOWHERE) -> Expr:
        """`own` are the levels that bare names of groups mean, and `asker` those of self."""
        reads = self.reads(node)
        if reads.is_plain:
            return node
        key = (node, *map(own.get, reads.own), *map(asker.get, reads.asker))
        if key not in self._spelled:
            self._spelled[key] = self._spell(node, own, asker)
        return self._spelled[key]

    def _spell(self, node: Expr, own: Levels, asker: Levels) -> Expr:
        match node.op:
            case "name":
                return self._named(node, own, asker)
            case "self":
                return self._level(node, asker)
            case "index":
                return self._indexed(node, own, asker)
            case "total":
                return self._total(node, own)
            case "density" | "entries" | "deaths":
                stage = self._names.get(node.value, node.value)
                chosen = self._chosen(stage, _selectors(node.args), own, asker)
                return sum_of([leaf(node.op, name) for name in self._members(stage, chosen)])
            case "eq" | "ne":
                self._refuse_other_group(*node.args)
            case "if" if not self.grouping.is_outline:
                # The branch that is not taken may name a level that does not exist.
                condition = self.spell(node.args[0], own, asker)
                if condition.op == "number":
                    return self.spell(node.args[1 if condition.value else 2], own, asker)
        args = [self.spell(arg, own, asker) for arg in node.args]
        return Expr(node.op, args, node.value) if self.grouping.is_outline else _tidied(node, args)

    def _members(self, name: str, fixed: Levels) -> dict[str, Levels]:
        members = self.grouping.members(name, fixed)
        return {as_parsed(member): levels for member, levels in members.items()}

    def _named(self, node: Expr, own: Levels, asker: Levels) -> Expr:
        name = self._names.get(node.value, node.value)
        if name in self.grouping.groups:
            return self._level(node, own)
        if name in self.grouping.levels:
            return number(self.grouping.levels[name][1])
        if name in self._definitions:
            return self._defined(node, own, asker)
        if name in self.grouping.model.stages:
            return node  # which the plain model defines as the sum over its levels
        if name in self.grouping.by:
            groups = ", ".join(self.grouping.by[name])
            raise InputError("", f"{name} has a value for each level", f"Write {name}[{groups}].")
        raise InputError("", f"{name} is a matrix", f"Pick one element, as in {name}[0][1].")

    def _level(self, node: Expr, levels: Levels) -> Expr:
        group = self._names[node.value]
        if group not in levels:
            remedy = (
                f'Give the stage, variable or input by = ["{group}"]. Inside total(), {group} '
                f"belongs to those who are summed, and self.{group} to the one who asks."
            )
            raise InputError("", f"there is no {to_text(node)} here", remedy)
        return number(levels[group])

    def _defined(self, node: Expr, own: Levels, asker: Levels) -> Expr:
        reads = self.reads(node)
        value = self.spell(self._definitions[node.value], own, asker)
        if reads.asker or value.op == "number":
            return value
        name = self.grouping.name_at(node.value, own, self.grouping.in_order(reads.own))
        self.local[name] = value
        return leaf("name", as_parsed(name))

    def _total(self, node: Expr, asker: Levels) -> Expr:
        stage, (weight,) = self._names.get(node.value, node.value), node.args
        terms = []
        for member, levels in self._members(stage, self._required(weight, asker)).items():
            own = self.spell(weight, levels, asker)
            if own is ONE and not self.grouping.is_outline:
                terms.append(leaf("name", member))
            elif own is not ZERO or self.grouping.is_outline:
                terms.append(Expr("total", [own], member))
        return sum_of(terms)

    def _required(self, weight: Expr, asker: Levels) -> Levels:
        """The levels outside which a weight is 0. Without this short cut, a local density would
        take work that grows as the square of the number of patches."""
        if weight.op in ("and", "mul"):
            first, second = (self._required(arg, asker) for arg in weight.args)
            return {**first, **second}
        for left, right in (weight.args, weight.args[::-1]) if weight.op == "eq" else ():
            group = self._names.get(left.value, "") if left.op == "name" else ""
            if (
                group in self.grouping.groups
                and self.group_of(right) == group
                and right is not left
            ):
                return {group: int(self.spell(right, _NOWHERE, asker).value)}
        return _NOWHERE

    def group_of(self, node: Expr) -> str | None:
        """The group that a name such as patch, self.patch or north belongs to."""
        if node.op == "name" and node.value in self.grouping.levels:
            return self.grouping.levels[node.value][0]
        name = self._names.get(node.value) if node.op in ("name", "self") else None
        return name if name in self.grouping.groups else None

    def _refuse_other_group(self, left: Expr, right: Expr) -> None:
        first, second = self.group_of(left), self.group_of(right)
        if first and second and first != second:
            cause = f"{to_text(left)} is of the group {first}, and {to_text(right)} of {second}"
            raise InputError("", cause, f"The levels of {first} are {self._listed(first)}.")

    def _listed(self, group: str) -> str:
        return listing(self.grouping.groups[group])

    def _indexed(self, node: Expr, own: Levels, asker: Levels) -> Expr:
        base = node
        selectors: list[Expr] = []
        while base.op == "index":
            base, selectors = base.args[0], [*_selectors(base.args[1:]), *selectors]
        name = self._names.get(base.value, "") if base.op == "name" else ""
        if name in self.grouping.by:
            return self._at_levels(name, self._chosen(name, selectors, own, asker))
        self._check_lengths(base, selectors)
        positions = [self.spell(selector, own, asker) for selector in selectors]
        if len(self.shape(base)) == 2:  # the plain model defines no matrices
            base = self.looked_up(base)
        if self._is_matrix(base):
            return self._in_matrix(base.value, positions)
        found = self.spell(base, own, asker)
        for position in positions:
            found = self._picked(found, position)
        return found

    def _at_levels(self, name: str, chosen: Levels) -> Expr:
        missing = [group for group in self.grouping.by[name] if group not in chosen]
        if missing and name not in self.grouping.model.stages:
            remedy = f"Write {name}[{', '.join(self.grouping.by[name])}]."
            raise InputError("", f"{name} needs a level of {missing[0]}", remedy)
        return sum_of([leaf("name", member) for member in self._members(name, chosen)])

    def _chosen(self, name: str, selectors: Sequence[Expr], own: Levels, asker: Levels) -> Levels:
        """The levels that stand in brackets after a name."""
        groups = self.grouping.by.get(name, ())
        chosen: dict[str, int] = {}
        for selector in selectors:
            free = [group for group in groups if group not in chosen]
            group = self.group_of(selector) or next(iter(free), "")
            if group not in free:
                cause = f"{name} cannot be picked by {to_text(selector)}"
                raise InputError("", cause, f"Its groups are {listing(groups)}.")
            chosen[group] = self.position(self.spell(selector, own, asker), group)
        return chosen

    def position(self, level: Expr, group: str) -> int:
        """Of an expression that has been spelled, and must be a level of this group."""
        if self.grouping.is_outline and level.op != "number":
            return 0  # it is worked out, and checked, for each level in the full expansion
        if level.op != "number" or level.value not in range(len(self.grouping.groups[group])):
            cause = f"{to_text(level)} is not a level of {group}"
            raise InputError("", cause, f"Its levels are {self._listed(group)}.")
        return int(level.value)

    def _is_matrix(self, node: Expr) -> bool:
        return node.op == "name" and is_matrix(self._parameters.get(node.value, 0.0))

    def looked_up(self, node: Expr) -> Expr:
        while node.op == "name" and node.value in self._definitions:
            node = self._definitions[node.value]
        return node

    def shape(self, node: Expr) -> tuple[int, ...]:
        """The lengths of an array or a matrix, as it is written. Anything else has none."""
        if node not in self._shapes:
            self._shapes[node] = self._shape(self.looked_up(node))
        return self._shapes[node]

    def _shape(self, node: Expr) -> tuple[int, ...]:
        if node.op == "list":
            inner = {self.shape(item) for item in node.args}
            if len(inner) > 1:
                raise InputError("", "the rows of a list differ in length", "Fill them out.")
            return (len(node.args), *inner.pop())
        if node.op == "index":
            return self.shape(node.args[0])[len(_selectors(node.args[1:])) :]
        if node.op == "if":
            return self.shape(node.args[1])
        return shape_of(self._parameters.get(node.value, 0.0)) if node.op == "name" else ()

    def _check_lengths(self, base: Expr, selectors: Sequence[Expr]) -> None:
        for length, selector in zip(self.shape(base), selectors, strict=False):
            group = self.group_of(selector)
            if group and length != len(self.grouping.groups[group]):
                cause = f"{to_text(base)} has {length} values where {to_text(selector)} picks one"
                raise InputError("", cause, f"Give one for each of {self._listed(group)}.")

    def _picked(self, array: Expr, position: Expr) -> Expr:
        if array.op != "list":
            return call("index", array, position)
        has_rows = array.args[0].op == "list"
        if position.op == "number" and position.value in range(len(array.args)):
            picked = array.args[int(position.value)]
            # The outline keeps every item of a list, so that each is validated.
            return call("index", array, 0) if self.grouping.is_outline and not has_rows else picked
        if has_rows:
            columns = zip(*(row.args for row in array.args), strict=True)
            return Expr("list", [call("index", Expr("list", own), position) for own in columns])
        return call("index", array, position)

    def _in_matrix(self, name: str, positions: Sequence[Expr]) -> Expr:
        if len(positions) > 2:
            raise InputError("", f"{name} has only rows and columns", f"Write {name}[0][1].")
        height, width = shape_of(self._parameters[name])

        def row(i: int) -> Expr:
            if len(positions) == 1:
                return Expr("list", [self.element(name, i, j) for j in range(width)])
            return self._among(width, positions[1], lambda j: self.element(name, i, j))

        with located(name):
            return self._among(height, positions[0], row)

    def _among(self, count: int, position: Expr, item: Callable[[int], Expr]) -> Expr:
        if position.op != "number":
            shown = 1 if self.grouping.is_outline else count
            return call("index", Expr("list", map(item, range(shown))), position)
        if position.value not in range(count):
            cause = f"it has no position {position.value:g}"
            raise InputError("", cause, f"They run from 0 to {count - 1}.")
        return item(int(position.value))

    def column(self, matrix: str, column: int) -> dict[int, Expr]:
        """Its links, by row."""
        rows: Any = self._parameters[matrix]
        linked = (row for row in range(len(rows)) if is_link(rows, row, column))
        return {row: self.element(matrix, row, column) for row in linked}

    def element(self, matrix: str, row: int, column: int) -> Expr:
        if self.grouping.is_outline:
            return leaf("name", matrix)
        rows = self._parameters[matrix]
        assert isinstance(rows, tuple)
        if not is_link(rows, row, column):
            return ZERO
        return leaf("name", element_name(matrix, row, column))


def is_link(rows: Sequence[Sequence[float]], row: int, column: int) -> bool:
    """Whether an element of a matrix is a parameter of the plain model."""
    return rows[row][column] != 0 or has_zero_links(rows)


def has_zero_links(rows: Sequence[Sequence[float]]) -> bool:
    return len(rows) * len(rows[0]) <= _MOST_ZEROS_KEPT


def _selectors(brackets: Sequence[Expr]) -> list[Expr]:
    """What stands in brackets, as in [north] or [north, female]."""
    return [item for inner in brackets for item in (inner.args if inner.op == "list" else [inner])]


def _tidied(node: Expr, args: list[Expr]) -> Expr:
    """A rate that is multiplied by a false condition is no flow at all."""
    if node.op in ("mul", "and") and ZERO in args:
        return ZERO
    if node.op == "mul":
        return args[0] * args[1]
    return folded(node, args)


def sum_of(terms: Sequence[Expr]) -> Expr:
    """In halves, so that a sum over many levels is not too deep to be written and read again."""
    if len(terms) <= 2:
        return sum(terms, ZERO)
    middle = (len(terms) + 1) // 2
    return sum_of(terms[:middle]) + sum_of(terms[middle:])
