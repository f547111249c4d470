"""The LLVM instructions for each operation. `operations.py` is their NumPy twin."""

from __future__ import annotations

import ctypes
import math
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from instar.evaluation.operations import WHOLE_TOLERANCE
from instar.evaluation.user_functions import guarded
from instar.expressions.trees import Expr
from instar.expressions.vocabulary import COMPARISONS, OPERATORS

REAL = ir.DoubleType()
WHOLE = ir.IntType(64)
POINTER = REAL.as_pointer()
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_INTRINSICS = {
    "abs": "fabs",
    "round": "rint",
    "least": "minnum",
    **{op: op for op in ("sqrt", "floor", "ceil", "exp", "log", "pow")},
}
_DOUBLES = ctypes.POINTER(ctypes.c_double)


class Failure(threading.local):
    """What a user's function raised in this thread, kept until compiled code returns."""

    error: BaseException | None = None


class Callback:
    """A user's Python function behind a C pointer.

    Ctrl-C during compiled code is raised at the very start of the next call, before any `try`, and
    ctypes then drops it and returns an arbitrary number. So a call clears a mark that follows its
    arguments, and compiled code calls `missed` if the mark is still there.
    """

    def __init__(self, node: Expr, arrays: Sequence[bool], failure: Failure) -> None:
        function = guarded(node.value)
        mark = len(arrays)

        def call(values: Any, constants: Any) -> float:
            def array(start: int) -> Any:
                return np.array(constants[start + 1 : start + 1 + int(constants[start])])

            try:
                values[mark] = 0.0
                if isinstance(failure.error, KeyboardInterrupt):
                    return math.nan  # so that the solver soon gives up
                args = [
                    array(int(values[i])) if is_array else values[i]
                    for i, is_array in enumerate(arrays)
                ]
                return function(*args)
            except Exception as error:
                failure.error = failure.error or error
            except BaseException as error:  # a wish to stop comes before any fault
                failure.error = error
            return math.nan

        def missed() -> None:
            failure.error = KeyboardInterrupt()

        self._pointer = ctypes.CFUNCTYPE(ctypes.c_double, _DOUBLES, _DOUBLES)(call)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value
        self._missed = ctypes.CFUNCTYPE(None)(missed)
        self.missed_address = ctypes.cast(self._missed, ctypes.c_void_p).value


def _is_list_of_numbers(node: Expr) -> bool:
    return node.op == "list" and all(item.op == "number" for item in node.args)


class Emitter:
    """It writes the function that `native.py` describes."""

    def __init__(
        self, constants: Sequence[Expr], shared: Sequence[Expr], columns: Sequence[Expr]
    ) -> None:
        self.module = ir.Module()
        self._constant_nodes = constants
        self._shared_nodes = shared
        self._column_nodes = columns
        self._values: dict[Expr, Any] = {}
        self.callbacks: list[Callback] = []
        self.failure = Failure()

    def function(self, once: Sequence[Expr], each: Sequence[Expr], roots: Sequence[Expr]) -> Any:
        """The module whose function works out `once`, and then for every item `each` and the
        roots."""
        signature = ir.FunctionType(ir.VoidType(), [WHOLE, WHOLE, *[POINTER] * 4])
        function = ir.Function(self.module, signature, "rates")
        count, stride, self._constants, shared, columns, out = function.args
        for pointer in function.args[2:]:
            pointer.add_attribute("noalias")
        self._code = code = ir.IRBuilder(function.append_basic_block())
        widest = max((len(node.args) for node in (*once, *each) if node.op == "python"), default=1)
        self._scratch = code.alloca(REAL, widest + 1)  # and a callback's mark
        for k, node in enumerate(self._constant_nodes):
            self._values[node] = self._load(self._constants, WHOLE(k))
        for k, node in enumerate(self._shared_nodes):
            self._values[node] = self._load(shared, WHOLE(k))
        self._emit(once)

        # The loop over the items.
        before = code.block
        body = function.append_basic_block()
        after = function.append_basic_block()
        code.cbranch(code.icmp_signed(">", count, WHOLE(0)), body, after)
        code.position_at_end(body)
        item = code.phi(WHOLE)

        def cell(row: int) -> Any:
            return code.add(code.mul(stride, WHOLE(row)), item)

        for row, node in enumerate(self._column_nodes):
            self._values[node] = self._load(columns, cell(row))
        self._emit(each)
        for row, root in enumerate(roots):
            code.store(self._value(root), code.gep(out, [cell(row)]))
        following = code.add(item, WHOLE(1))
        item.add_incoming(WHOLE(0), before)
        item.add_incoming(following, code.block)
        code.cbranch(code.icmp_signed("<", following, count), body, after)
        code.position_at_end(after)
        code.ret_void()
        return self.module

    def _value(self, node: Expr) -> Any:
        return REAL(node.value) if node.op == "number" else self._values[node]

    def _load(self, pointer: Any, position: Any) -> Any:
        return self._code.load(self._code.gep(pointer, [position]))

    def _emit(self, nodes: Sequence[Expr]) -> None:
        for node in nodes:
            args = [self._value(arg) for arg in node.args]
            if node.op == "python":
                self._values[node] = self._python(node, args)
            elif node.op == "index" and _is_list_of_numbers(node.args[0]):
                self._values[node] = self._pick([own.value for own in node.args[0].args], args[1])
            else:
                self._values[node] = self._do(node.op, *args)

    def _is_nan(self, *values: Any) -> Any:
        """Of either of one or two values."""
        return self._code.fcmp_unordered("uno", values[0], values[-1])

    def _do(self, op: str, *args: Any) -> Any:
        code = self._code
        a, b = args[0], args[-1]
        if op in _ARITHMETIC:
            return getattr(code, _ARITHMETIC[op])(*args)
        if op in COMPARISONS:
            truth = code.uitofp(code.fcmp_ordered(OPERATORS[op], a, b), REAL)
            return code.select(self._is_nan(a, b), REAL(math.nan), truth)
        if op in ("min", "max"):
            first = code.fcmp_ordered("<" if op == "min" else ">", a, b)
            return code.select(code.or_(first, self._is_nan(a)), a, b)
        if op == "if":
            chosen = code.select(code.fcmp_ordered("!=", a, REAL(0)), args[1], b)
            return code.select(self._is_nan(a), a, chosen)
        if op == "times":
            zero = code.or_(*(code.fcmp_ordered("==", x, REAL(0)) for x in args))
            return code.select(zero, REAL(0), code.fmul(a, b))
        if op == "index":
            return self._index(*args)
        if op == "locate":
            return self._locate(*args)
        return self._composed(op, a, b) or self._library(op, args)

    def _composed(self, op: str, a: Any, b: Any) -> Any:
        """The operations that are made of others; None for the rest."""
        do = self._do
        zero, one = REAL(0), REAL(1)
        match op:
            case "and":
                return do("if", a, do("ne", b, zero), zero)
            case "or":
                return do("if", a, one, do("ne", b, zero))
            case "not":
                return do("eq", a, zero)
            case "floordiv":
                return do("floor", do("div", a, b))
            case "mod":
                return do("sub", a, do("mul", b, do("floordiv", a, b)))
            case "logistic":
                return do("div", one, do("add", one, do("exp", do("neg", a))))
            case "logit":
                return do("sub", do("log", a), do("log1p", do("neg", a)))
        return None

    def _library(self, op: str, args: Sequence[Any]) -> Any:
        name = f"llvm.{_INTRINSICS[op]}.f64" if op in _INTRINSICS else op
        if name not in self.module.globals:
            ir.Function(self.module, ir.FunctionType(REAL, [REAL] * len(args)), name)
        return self._code.call(self.module.globals[name], args)

    def _length(self, array: Any) -> Any:
        """An array's value is the place among the constants of its length."""
        return self._load(self._constants, self._code.fptosi(array, WHOLE))

    def _element(self, array: Any, position: Any) -> Any:
        first = self._code.add(self._code.fptosi(array, WHOLE), WHOLE(1))
        return self._load(self._constants, self._code.add(first, position))

    def _index(self, array: Any, position: Any) -> Any:
        code = self._code
        nearest, is_valid = self._place(position, self._length(array))
        safe = code.fptosi(code.select(is_valid, nearest, REAL(0)), WHOLE)
        return code.select(is_valid, self._element(array, safe), REAL(math.nan))

    def _pick(self, numbers: Sequence[float], position: Any) -> Any:
        """From a table that ends with NaN, for any other position. Tables of one length, as a set
        of matrices makes, then share all the work but one load."""
        code = self._code
        kind = ir.ArrayType(REAL, len(numbers) + 1)
        table = ir.GlobalVariable(self.module, kind, self.module.get_unique_name("table"))
        table.initializer = kind([*numbers, math.nan])
        table.global_constant = True
        table.linkage = "private"
        length = REAL(len(numbers))
        nearest, is_valid = self._place(position, length)
        safe = code.fptosi(code.select(is_valid, nearest, length), WHOLE)
        return code.load(code.gep(table, [WHOLE(0), safe]))

    def _place(self, position: Any, length: Any) -> tuple[Any, Any]:
        """The nearest whole number, and whether the position is one in an array of this length."""
        code = self._code
        nearest = self._do("round", position)
        distance = self._do("abs", code.fsub(position, nearest))
        is_whole = code.fcmp_ordered("<", distance, REAL(WHOLE_TOLERANCE))
        is_inside = code.and_(
            code.fcmp_ordered(">=", nearest, REAL(0)),
            code.fcmp_ordered("<", nearest, length),
        )
        return nearest, code.and_(is_whole, is_inside)

    def _locate(self, x: Any, knots: Any, soundness: Any) -> Any:
        """Binary search among the `count` segments from `low` on. `soundness` is NaN if the table
        is malformed, and makes the result NaN too."""
        code = self._code
        segments = code.sub(code.fptosi(self._length(knots), WHOLE), WHOLE(1))
        before = code.block
        loop = code.append_basic_block()
        after = code.append_basic_block()
        code.branch(loop)
        code.position_at_end(loop)
        low = code.phi(WHOLE)
        count = code.phi(WHOLE)
        half = code.ashr(count, WHOLE(1))
        middle = code.add(low, half)
        is_above = code.fcmp_ordered(">=", x, self._element(knots, middle))
        next_low = code.select(is_above, middle, low)
        next_count = code.sub(count, half)
        low.add_incoming(WHOLE(0), before)
        low.add_incoming(next_low, loop)
        count.add_incoming(segments, before)
        count.add_incoming(next_count, loop)
        code.cbranch(code.icmp_signed(">", next_count, WHOLE(1)), loop, after)
        code.position_at_end(after)
        return code.fadd(code.sitofp(next_low, REAL), code.fmul(soundness, REAL(0)))

    def _python(self, node: Expr, args: Sequence[Any]) -> Any:
        code = self._code
        callback = Callback(node, [arg.op in ("array", "list") for arg in node.args], self.failure)
        self.callbacks.append(callback)
        for position, value in enumerate(args):
            code.store(value, code.gep(self._scratch, [WHOLE(position)]))
        mark = code.gep(self._scratch, [WHOLE(len(args))])
        code.store(REAL(1), mark)
        result = self._call_address(callback.address, REAL, self._scratch, self._constants)
        was_missed = code.fcmp_ordered("!=", code.load(mark), REAL(0))
        with code.if_then(was_missed):
            self._call_address(callback.missed_address, ir.VoidType())
        return code.select(was_missed, REAL(math.nan), result)

    def _call_address(self, address: int | None, returns: Any, *args: Any) -> Any:
        kind = ir.FunctionType(returns, [arg.type for arg in args]).as_pointer()
        return self._code.call(self._code.inttoptr(WHOLE(address), kind), args)
