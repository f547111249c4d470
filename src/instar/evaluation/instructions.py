"""The LLVM instructions for each operation. `operations.py` is their NumPy twin."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from instar.evaluation.user_functions import guarded
from instar.expressions.trees import Expr
from instar.expressions.vocabulary import COMPARISONS, OPERATORS

REAL, WHOLE = ir.DoubleType(), ir.IntType(64)
POINTER = REAL.as_pointer()
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_INTRINSICS = {
    "abs": "fabs",
    "round": "rint",
    "least": "minnum",
    **{op: op for op in ("sqrt", "floor", "ceil", "exp", "log", "pow")},
}
_DOUBLES = ctypes.POINTER(ctypes.c_double)


class Callback:
    """A user's Python function behind a C pointer. What it raises is kept for later."""

    def __init__(self, node: Expr, arrays: Sequence[bool]) -> None:
        function = guarded(node.value)
        self.failures: list[BaseException] = []

        def call(values: Any, constants: Any) -> float:
            def array(start: int) -> Any:
                return np.array(constants[start + 1 : start + 1 + int(constants[start])])

            try:
                return function(
                    *(
                        array(int(values[i])) if whole else values[i]
                        for i, whole in enumerate(arrays)
                    )
                )
            except BaseException as error:
                self.failures[1:] = [error]
                return math.nan

        self._pointer = ctypes.CFUNCTYPE(ctypes.c_double, _DOUBLES, _DOUBLES)(call)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value


class Emitter:
    def __init__(
        self, constants: Sequence[Expr], shared: Sequence[Expr], columns: Sequence[Expr]
    ) -> None:
        self.module = ir.Module()
        self._inputs = constants, shared, columns
        self._values: dict[Expr, Any] = {}
        self.callbacks: list[Callback] = []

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
        self._scratch = code.alloca(REAL, widest)
        for nodes, pointer in zip(self._inputs, (self._constants, shared), strict=False):
            self._values |= {node: self._load(pointer, WHOLE(i)) for i, node in enumerate(nodes)}
        self._emit(once)
        before, body, after = (
            code.block,
            function.append_basic_block(),
            function.append_basic_block(),
        )
        code.cbranch(code.icmp_signed(">", count, WHOLE(0)), body, after)
        code.position_at_end(body)
        item = code.phi(WHOLE)

        def cell(row: int) -> Any:
            return code.add(code.mul(stride, WHOLE(row)), item)

        self._values |= {
            node: self._load(columns, cell(k)) for k, node in enumerate(self._inputs[2])
        }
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
            self._values[node] = (
                self._python(node, args) if node.op == "python" else self._do(node.op, *args)
            )

    def _do(self, op: str, *args: Any) -> Any:
        code, a, b = self._code, args[0], args[-1]
        if op in _ARITHMETIC:
            return getattr(code, _ARITHMETIC[op])(*args)
        if op in COMPARISONS:
            truth = code.uitofp(code.fcmp_ordered(OPERATORS[op], a, b), REAL)
            return code.select(code.fcmp_unordered("uno", a, b), REAL(math.nan), truth)
        if op in ("min", "max"):
            first = code.fcmp_ordered("<" if op == "min" else ">", a, b)
            return code.select(code.or_(first, code.fcmp_unordered("uno", a, a)), a, b)
        if op == "if":
            chosen = code.select(code.fcmp_ordered("!=", a, REAL(0)), args[1], b)
            return code.select(code.fcmp_unordered("uno", a, a), a, chosen)
        if op == "times":
            zero = code.or_(*(code.fcmp_ordered("==", x, REAL(0)) for x in args))
            return code.select(zero, REAL(0), code.fmul(a, b))
        if op in ("index", "locate"):
            return getattr(self, f"_{op}")(*args)
        return self._composed(op, a, b) or self._library(op, args)

    def _composed(self, op: str, a: Any, b: Any) -> Any:
        do, zero, one = self._do, REAL(0), REAL(1)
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

    def _index(self, array: Any, position: Any) -> Any:
        code, start = self._code, self._code.fptosi(array, WHOLE)
        nearest = self._do("round", position)
        whole = code.fcmp_ordered("<", self._do("abs", code.fsub(position, nearest)), REAL(1e-9))
        inside = code.and_(
            code.fcmp_ordered(">=", nearest, REAL(0)),
            code.fcmp_ordered("<", nearest, self._load(self._constants, start)),
        )
        valid = code.and_(whole, inside)
        offset = code.fptosi(code.select(valid, nearest, REAL(0)), WHOLE)
        value = self._load(self._constants, code.add(code.add(start, WHOLE(1)), offset))
        return code.select(valid, value, REAL(math.nan))

    def _locate(self, x: Any, knots: Any, soundness: Any) -> Any:
        """Binary search. `soundness` is NaN if the table is malformed."""
        code, start = self._code, self._code.fptosi(knots, WHOLE)
        segments = code.sub(code.fptosi(self._load(self._constants, start), WHOLE), WHOLE(1))
        before, loop, after = code.block, code.append_basic_block(), code.append_basic_block()
        code.branch(loop)
        code.position_at_end(loop)
        low, left = code.phi(WHOLE), code.phi(WHOLE)
        half = code.ashr(left, WHOLE(1))
        middle = code.add(low, half)
        knot = self._load(self._constants, code.add(code.add(start, WHOLE(1)), middle))
        lower, fewer = (
            code.select(code.fcmp_ordered(">=", x, knot), middle, low),
            code.sub(left, half),
        )
        for phi, first, later in ((low, WHOLE(0), lower), (left, segments, fewer)):
            phi.add_incoming(first, before)
            phi.add_incoming(later, loop)
        code.cbranch(code.icmp_signed(">", fewer, WHOLE(1)), loop, after)
        code.position_at_end(after)
        return code.fadd(code.sitofp(lower, REAL), code.fmul(soundness, REAL(0)))

    def _python(self, node: Expr, args: Sequence[Any]) -> Any:
        code = self._code
        self.callbacks.append(Callback(node, [arg.op in ("array", "list") for arg in node.args]))
        for position, value in enumerate(args):
            code.store(value, code.gep(self._scratch, [WHOLE(position)]))
        kind = ir.FunctionType(REAL, [POINTER, POINTER]).as_pointer()
        return code.call(
            code.inttoptr(WHOLE(self.callbacks[-1].address), kind), [self._scratch, self._constants]
        )
