"""Bound expressions compiled to machine code, which solvers call by its address.

The code is built as LLVM instructions from the checked tree, so no text of a model is ever run.
Parameters are data: whatever depends on them alone is worked out with NumPy and passed in, so
changing one never recompiles. The function is

    rates(count, stride, constants, shared, columns, out)

and for each i below `count` it reads columns[k * stride + i] and writes out[k * stride + i].
"""

from __future__ import annotations

import functools
import threading
import weakref
from collections.abc import Sequence
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from instar.arrays import Floats
from instar.evaluation.evaluate import Known, Program
from instar.evaluation.instructions import Emitter
from instar.expressions.trees import ONE, Expr, add_up, call, fold

_LOCK = threading.Lock()
_MOST_OPTIMISED = 8000
"""Lines of a function for many items. Optimising a longer one takes seconds, which grow faster than
its length, and gains little, since it waits on memory."""


class Native:
    """`shared` leaves have one value per call and `columns` one per item; the rest are constant."""

    def __init__(
        self,
        roots: Sequence[Expr],
        shared: Sequence[Expr],
        columns: Sequence[Expr],
        for_many: bool = False,
    ) -> None:
        inputs = {*shared, *columns}
        roots = _lowered(roots, inputs)
        changing = _depends(roots, inputs)
        # The constants are the largest parts that depend on no input.
        used = [*roots, *(arg for node in changing if changing[node] for arg in node.args)]
        self._constants = [n for n in dict.fromkeys(used) if not changing[n] and n.op != "number"]
        steps = [node for node in changing if changing[node] and node not in inputs]
        per_item = _depends(roots, set(columns))
        emitter = Emitter(self._constants, shared, columns)
        module = emitter.function(
            once=[node for node in steps if not per_item[node]],
            each=[node for node in steps if per_item[node]],
            roots=roots,
        )
        self._callbacks = emitter.callbacks  # the code holds only their addresses
        self._failure = emitter.failure
        with _LOCK:
            context = llvm.create_context()
            text = str(module)
            is_optimised = not for_many or text.count("\n") <= _MOST_OPTIMISED
            engine = _compile(text, context, is_optimised)
            self.address: int = engine.get_function_address("rates")
        weakref.finalize(self, _release, engine, context).atexit = False

    def constants(self, known: Known) -> Floats:
        """A slot for each constant, and then the arrays, each as its length and its elements. An
        array's slot holds the place where it starts."""
        values = Program(self._constants, known)({})
        slots: Floats = np.zeros(len(values) + 1)  # never empty, so that it has an address
        arrays = []
        end = len(slots)
        for slot, value in enumerate(values):
            if not isinstance(value, float) and (isinstance(value, tuple) or np.ndim(value)):
                arrays.append(np.append(len(value), value))
                slots[slot] = end
                end += len(value) + 1
            else:
                slots[slot] = value
        return np.concatenate([slots, *arrays]) if arrays else slots

    def raise_failure(self) -> None:
        """Raise what a user's Python function raised, if it did."""
        if (error := self._failure.error) is not None:
            self._failure.error = None
            raise error


@functools.lru_cache(maxsize=256)
def compiled(
    roots: tuple[Expr, ...],
    shared: tuple[Expr, ...],
    columns: tuple[Expr, ...],
    for_many: bool = False,
) -> Native:
    """`for_many` says that each call will cover many items, such as a block of replicates."""
    return Native(roots, shared, columns, for_many)


def _depends(roots: Sequence[Expr], leaves: set[Expr]) -> dict[Expr, bool]:
    return fold(roots, lambda node, args: node in leaves or any(args))


def _lowered(roots: Sequence[Expr], inputs: set[Expr]) -> list[Expr]:
    """Without lists whose items change, and with small whole powers as products."""
    changing = _depends(roots, inputs)

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node in inputs or not changing[node]:
            return node
        if node.op == "index" and changing[node.args[0]]:
            found = call("div", 0, 0)  # NaN, if no position matches
            for position, item in enumerate(args[0].args):
                found = call("if", call("eq", args[1], position), item, found)
            return found
        if node.op == "locate" and changing[node.args[1]]:
            return add_up(call("ge", args[0], knot) for knot in args[1].args[1:-1])
        if node.op == "locate":
            # The table is checked once, as a constant that is NaN if it is malformed.
            x, knots, values = args
            soundness = call("locate", 0, knots, knots if changing[node.args[2]] else values)
            return call("locate", x, knots, soundness)
        if node.op == "pow" and args[1].op == "number" and args[1].value in (2, 3, 4, -1, -2):
            power = functools.reduce(Expr.__mul__, [args[0]] * int(abs(args[1].value)))
            return power if args[1].value > 0 else ONE / power
        return Expr(node.op, args, node.value)

    results = fold(roots, visit)
    return [results[root] for root in roots]


@functools.cache
def _host() -> tuple[Any, dict[str, Any]]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features().flatten()
    settings = {"cpu": llvm.get_host_cpu_name(), "features": features, "opt": 2, "jit": True}
    return llvm.Target.from_triple(llvm.get_process_triple()), settings


def _compile(text: str, context: Any, is_optimised: bool = True) -> Any:
    target, settings = _host()
    machine = target.create_target_machine(**(settings if is_optimised else settings | {"opt": 0}))
    module = llvm.parse_assembly(text, context)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    if is_optimised:
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        builder = llvm.create_pass_builder(machine, tuning)
        builder.getModulePassManager().run(module, builder)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine


def _release(engine: Any, context: Any) -> None:
    """In this order. The garbage collector may choose the other, and the process then crashes."""
    engine.close()
    context.close()
