"""From the Python description of a kernel to machine code, which is kept in the cache on disk."""

import contextlib
import ctypes
import hashlib
import inspect
import os
import threading
from collections.abc import Callable, Hashable
from functools import cache
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from ase_adaptive.jit.code import Code
from ase_adaptive.jit.records import Argument, as_integer
from ase_adaptive.runtime.files import atomic_write, cache_directory
from ase_adaptive.version import __version__

DIGEST_BYTES = 32
_lock = threading.Lock()


class Routine:
    """Compiled code. It takes integers and the first addresses of arrays, and runs without the interpreter lock."""

    def __init__(self, address: int, arguments: int) -> None:
        self.address = address
        self._function = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * arguments)(address)

    def __call__(self, *arguments: Argument) -> None:
        self._function(*map(as_integer, arguments))


def compiled(description: Callable[..., None], precision: type | np.dtype, **constants: Hashable) -> Routine:
    """The kernel that ``description(code, *arguments, **constants)`` records.

    Each argument is annotated as a ``Value``, a kind of pointer or a record. Each constant needs a ``repr`` that says
    all about it, and the description may use only its own folder and this one: that is what the cache goes by.
    """
    with _lock:
        return _loaded(description, np.dtype(precision), tuple(constants.items()))


@cache
def _loaded(description: Callable[..., None], precision: np.dtype, constants: tuple) -> Routine:
    parameters = list(inspect.signature(description).parameters.values())[1:]
    kinds = [parameter.annotation for parameter in parameters if parameter.kind is not parameter.KEYWORD_ONLY]
    sources = (
        _digest_of_sources(Path(description.__code__.co_filename).parent),
        _digest_of_sources(Path(__file__).parent),
    )
    identity = description.__name__, precision.name, constants, sources, __version__, llvmlite.__version__, _processor()
    name = f"{description.__name__}_{hashlib.sha256(repr(identity).encode()).hexdigest()[:24]}"
    # Machine code is run, so each user trusts only their own, even in a shared cache.
    path = cache_directory() / f"kernels-{os.geteuid()}" / name
    if (machine_code := _recall(path)) is None:
        code = Code(name, len(kinds), precision)
        description(code, *map(code.typed, code.arguments, kinds), **dict(constants))
        machine_code = _translated(code.finish())
        _remember(path, machine_code)
    engine = _engine()
    engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
    engine.finalize_object()
    return Routine(engine.get_function_address(name), len(kinds))


def _translated(assembly: str) -> bytes:
    machine, module = _target_machine(), llvm.parse_assembly(assembly)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    # The descriptions do their own unrolling and vectorising.
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)


@cache
def _processor() -> tuple[str, str, str]:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every system, and then goes by the name
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _target_machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, name, features = _processor()
    target = llvm.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True)


@cache
def _engine() -> llvm.ExecutionEngine:
    """It owns the code of all kernels, for the life of the process."""
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())


@cache
def _digest_of_sources(folder: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))).hexdigest()


def _recall(path: Path) -> bytes | None:
    """A missing, damaged or foreign entry costs only time."""
    try:
        with path.open("rb") as stream:
            owner, digest, machine_code = os.fstat(stream.fileno()).st_uid, stream.read(DIGEST_BYTES), stream.read()
    except OSError:
        return None
    return machine_code if owner == os.geteuid() and digest == _digest(path, machine_code) else None


def _remember(path: Path, machine_code: bytes) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with atomic_write(path) as stream:
            stream.write(_digest(path, machine_code) + machine_code)


def _digest(path: Path, machine_code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + machine_code).digest()
