"""Linking an object file into this process, with llvmlite alone."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import llvmlite.binding as llvm

ENTRY = "instar_entry"
Entry = Callable[[Any], int]
"""Takes the block of arguments, and gives 0 unless the function raised an exception."""

_ENGINES: list[Any] = []
"""They own the memory that the code is in, so they are kept for good."""


class ObjectCode(NamedTuple):
    content: bytes
    symbols: list[str]
    """What it needs from the process: functions of the C library, such as `exp`."""


class Processor(NamedTuple):
    name: str
    features: str


BASELINE = Processor("", "")
"""Only the instructions that every processor of this architecture has."""


@functools.cache
def host() -> Processor:
    return Processor(llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten())


def architecture() -> str:
    return llvm.get_process_triple().partition("-")[0]


def target_machine(processor: Processor) -> Any:
    """With the settings of Numba's own, so the code may be loaded at any address."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(
        cpu=processor.name, features=processor.features, opt=3, reloc=relocation, jit=True
    )


def missing_symbols(code: ObjectCode) -> list[str]:
    _open_process()
    return [name for name in code.symbols if not llvm.address_of_symbol(name)]


def load(code: ObjectCode) -> Entry:
    engine = _new_engine()
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.content))
    engine.finalize_object()
    # ctypes lets go of the interpreter's lock while a CFUNCTYPE runs.
    return ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)(engine.get_function_address(ENTRY))


@functools.cache
def _open_process() -> None:
    """LLVM sees the symbols of the process once it has made an engine."""
    _new_engine()


def _new_engine() -> Any:
    machine = target_machine(host())
    module = llvm.parse_assembly("")
    engine = llvm.create_mcjit_compiler(module, machine)
    _ENGINES.append(engine)
    return engine
