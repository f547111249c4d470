"""From marked functions to an object file.

Numba would optimise each function and make its machine code, and then do both again in every
caller. Here it only writes each function's LLVM instructions. They are linked into one module,
which is optimised once. Nothing is changed for a user's own Numba functions.
"""

from __future__ import annotations

import functools
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import lower_builtin, models, register_model, type_callable, typeof_impl

from instar.evaluation.machine_code.arguments import Signature
from instar.evaluation.machine_code.entry import entry_module, numba_types
from instar.evaluation.machine_code.loading import ENTRY, ObjectCode, Processor, target_machine
from instar.evaluation.machine_code.marked import Marked, call_address
from instar.evaluation.machine_code.references import promise_constancy
from instar.garbage import no_collection

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}

_ALLOCATOR = """
declare i8* @malloc(i64)
declare void @free(i8*)

define i8* @NRT_MemInfo_alloc_aligned(i64 %size, i32 %alignment) {
  %whole = add i64 %size, 48
  %block = call i8* @malloc(i64 %whole)
  %failed = icmp eq i8* %block, null
  br i1 %failed, label %done, label %fill
fill:
  %count = bitcast i8* %block to i64*
  store i64 1, i64* %count
  %data = getelementptr i8, i8* %block, i64 48
  %fourth = getelementptr i8, i8* %block, i64 24
  %pointer = bitcast i8* %fourth to i8**
  store i8* %data, i8** %pointer
  br label %done
done:
  ret i8* %block
}

define void @NRT_MemInfo_call_dtor(i8* %block) {
  call void @free(i8* %block)
  ret void
}
"""
"""In place of Numba's runtime, which is not loaded. A block has Numba's header, with the count of
references in its first word and the address of the data in its fourth, and then the data."""


def compile_kernel(kernel: Marked, signature: Signature, processor: Processor) -> ObjectCode:
    # Numba makes millions of objects, and searching them for cycles takes a tenth of its time.
    with global_compiler_lock, no_collection():
        given = numba_types(signature)
        dispatcher = _dispatcher(kernel)
        dispatcher.compile(given)
        compiled = dispatcher.overloads[given]
        module = _linked(entry_module(compiled, kernel.returns), compiled.library)
        machine = target_machine(processor)
        _optimise(module, machine, counts_references=kernel.options.get("_nrt", False))
        if any("numba.dynamic.globals" in item.name for item in module.global_variables):
            raise TypeError(f"{kernel.name} holds an address that is good only in this process")
        needed = [item.name for item in _definitions(module) if item.is_declaration]
        symbols = [name for name in needed if not name.startswith("llvm.")]
        return ObjectCode(machine.emit_object(module), symbols)


def _linked(entry: Any, library: _Unoptimised) -> Any:
    """One module, from which only the entry point can be seen."""
    ours = [library]
    numbas: list[Any] = []
    for caller in ours:  # it grows
        for callee in caller._linking_libraries:
            found = ours if isinstance(callee, _Unoptimised) else numbas
            if callee not in found:
                found.append(callee)
    module = llvm.parse_assembly(cgutils.normalize_ir_text(str(entry)))
    for own in ours:
        for text in own.texts:
            module.link_in(llvm.parse_assembly(text))
    # These come last, since LLVM takes from them only what is already asked for.
    for other in numbas:
        module.link_in(other._get_module_for_linking(), preserve=True)
    allocator = llvm.parse_assembly(_ALLOCATOR)
    allocator.data_layout = module.data_layout
    module.link_in(allocator)
    for item in _definitions(module):
        if not item.is_declaration and item.name != ENTRY:
            item.linkage = "internal"
    module.verify()
    return module


def _definitions(module: Any) -> list[Any]:
    return [*module.functions, *module.global_variables]


def _optimise(module: Any, machine: Any, counts_references: bool) -> None:
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization = True
    tuning.slp_vectorization = False  # as in Numba
    builder = llvm.create_pass_builder(machine, tuning)
    passes = builder.getModulePassManager()
    if counts_references:
        passes.add_refprune_pass()
    passes.run(module, builder)


@functools.cache
def _dispatcher(marked: Marked) -> Any:
    options = _OPTIONS | marked.options
    if "fastmath" in options:
        options["fastmath"] = set(options["fastmath"])
    return njit(pipeline_class=_Pipeline, **options)(marked.function)


@typeof_impl.register(Marked)
def _type_of_marked(marked: Marked, _: Any) -> Any:
    return _Function(_dispatcher(marked))


class _Function(types.Dispatcher):  # type: ignore[misc]
    """Compiled once for all integers, where Numba would do so again for each constant."""

    def get_call_type(self, context: Any, given: Any, named: Any) -> Any:
        constants = (types.IntegerLiteral, types.BooleanLiteral)
        general = [kind.literal_type if isinstance(kind, constants) else kind for kind in given]
        return super().get_call_type(context, tuple(general), named)


register_model(_Function)(models.OpaqueModel)


class _Pipeline(Compiler):  # type: ignore[misc]
    def __init__(self, *given: Any, **named: Any) -> None:
        super().__init__(*given, **named)
        self.state.library = _Unoptimised(self.state.targetctx.codegen())


class _Unoptimised(JITCodeLibrary):  # type: ignore[misc]
    """Keeps a function's instructions as text, and makes no machine code."""

    def __init__(self, codegen: Any) -> None:
        super().__init__(codegen, "instar")
        self.texts: list[str] = []

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            promise_constancy(function)
            if "alwaysinline" in function.attributes:  # forcing it doubles the code, for no gain
                function.attributes.remove("alwaysinline")
                function.attributes.add("inlinehint")
        self.texts.append(cgutils.normalize_ir_text(str(module)))

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self.finalize()
        return 0

    @property
    def codegen(self) -> _Unoptimised:
        """Numba asks for it only to call `set_env`."""
        return self

    def set_env(self, name: str, environment: Any) -> None:
        """An environment holds Python objects, and solvers use none."""


@type_callable(call_address)
def _type_call_address(_: Any) -> Any:
    return lambda address, count, stride, constants, shared, columns, out: types.void


@lower_builtin(call_address, *[types.Integer] * 3, *[types.Array] * 4)
def _emit_call_address(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    address, *passed = (
        context.make_array(kind)(context, builder, value).data
        if isinstance(kind, types.Array)
        else context.cast(builder, value, kind, types.int64)
        for kind, value in zip(signature.args, given, strict=True)
    )
    kind = ir.FunctionType(ir.VoidType(), [value.type for value in passed])
    builder.call(builder.inttoptr(address, kind.as_pointer()), passed)
    return context.get_dummy_value()
