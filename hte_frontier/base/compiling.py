"""What the numba kernels share: their decorator, machine instructions, and the first-run notice."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import inspect
import numbers
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from llvmlite import ir
from numba import extending, njit, types
from numba.core import event

from . import progress

_F = TypeVar("_F", bound=Callable[..., Any])
# Its stubs keep the typing context as an argument, which callers never pass.
intrinsic: Any = extending.intrinsic
# Other threads run meanwhile, and a division by zero raises nothing.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_UNKEPT = (
    "The compiled code could not be kept, so the next run will compile again. If this recurs, set "
    "NUMBA_CACHE_DIR to a folder with room."
)
_said: set[str] = set()


def kernel(function: _F, **extra: Any) -> _F:
    """Compile on first use, and keep the machine code on disk. Python may call the result, and so
    may other kernels.

    The cache can only save time: where it fails, the code is compiled for this run alone.
    """
    options: Any = _OPTIONS | extra
    function.__qualname__ += f"_{_fingerprint(function)}"  # numba names its files by this
    try:
        compiled: Any = njit(cache=True, **options)(function)
    except RuntimeError:  # no folder may be written to
        _say_once(_UNKEPT)
        compiled = njit(**options)(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        try:
            return compiled(*arguments)
        except MemoryError:  # the one way in which a kernel itself fails
            raise
        except Exception:  # a damaged file can raise anything
            if compiled.stats.cache_path is None:
                raise
        for file in Path(compiled.stats.cache_path).glob(f"*.{function.__qualname__}-*"):
            with contextlib.suppress(OSError):
                file.unlink()
        _say_once(_UNKEPT)
        compiled = njit(**options)(function)
        return compiled(*arguments)

    extending.overload(call, jit_options=options, strict=False)(lambda *_: function)
    return cast(_F, call)


def fused_kernel(function: _F) -> _F:
    """A kernel that may multiply and add in one step, as the linear algebra libraries do."""
    return kernel(function, fastmath={"contract", "nnan", "nsz"})


def inner_kernel(function: _F) -> _F:
    """One that only kernels call, and whose code is kept with theirs."""
    return cast(_F, extending.register_jitable(**_OPTIONS)(function))


def _fingerprint(function: Callable[..., Any]) -> str:
    """A digest of all that is compiled into a kernel: its own file and this one, and the constants
    and kernels that its file imports. Numba itself looks at the first alone, so that code would
    outlive an upgrade that changed the others."""
    digest = hashlib.sha256()
    for path in (inspect.getfile(function), __file__):
        digest.update(Path(path).read_bytes())
    for name, value in function.__globals__.items():
        if isinstance(value, numbers.Number | tuple):
            digest.update(f"{name} = {value!r}".encode())
        elif inspect.isfunction(value):
            digest.update(value.__qualname__.encode())  # a kernel's ends with its own digest
        elif getattr(value, "_fields", None):  # a named tuple's, in their order
            digest.update(repr(value._fields).encode())
    return digest.hexdigest()[:12]


@intrinsic
def lowest_bit(_typing: Any, word: Any) -> Any:
    """The position of the lowest set bit of a nonzero uint64."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.Constant(ir.IntType(1), 1))

    return types.int64(types.uint64), generate


@intrinsic
def count_bits(_typing: Any, word: Any) -> Any:
    """The number of set bits of a uint64."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), generate


@intrinsic
def add_at(_typing: Any, table: Any, index: Any, pair: Any) -> Any:
    """`table[index] += pair` for complex numbers, as one vector add where numba emits two."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        both = ir.VectorType(ir.DoubleType(), 2)
        start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        cell = builder.bitcast(builder.gep(start, [arguments[1]]), both.as_pointer())
        addend = ir.Constant(both, ir.Undefined)
        for lane in range(2):
            part = builder.extract_value(arguments[2], lane)
            addend = builder.insert_element(addend, part, ir.Constant(ir.IntType(32), lane))
        builder.store(builder.fadd(builder.load(cell, align=8), addend), cell, align=8)
        return context.get_dummy_value()

    return types.void(table, types.int64, types.complex128), generate


@intrinsic
def add_eight(_typing: Any, table: Any, index: Any, values: Any, place: Any) -> Any:
    """`table[index : index + 8] += values[place : place + 8]` for flat arrays of 8-byte floats, as
    vector adds with none of a loop's checks."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def address(array: int) -> Any:
            start = context.make_array(signature.args[array])(context, builder, arguments[array])
            eight = ir.VectorType(ir.DoubleType(), 8).as_pointer()
            return builder.bitcast(builder.gep(start.data, [arguments[array + 1]]), eight)

        cell = address(0)
        addend = address(2)
        total = builder.fadd(builder.load(cell, align=8), builder.load(addend, align=8))
        builder.store(total, cell, align=8)
        return context.get_dummy_value()

    return types.void(table, types.uint64, values, types.uint64), generate


def _say_once(notice: str) -> None:
    """Not as a warning, which numba would catch while it compiles."""
    if notice not in _said:
        _said.add(notice)
        with contextlib.suppress(OSError):  # the log may lie on the same full disk
            if not progress.say(notice):
                print(notice, file=sys.stderr)


class _Announcer(event.Listener):
    """Says once that the wait is compilation. Numba sends no event when it finds its cache."""

    def on_start(self, compilation: Any) -> None:
        function = compilation.data["dispatcher"].py_func
        if (getattr(function, "__module__", None) or "").startswith("hte_frontier"):
            _say_once("Compiling for this machine (some seconds, on the first run only).")

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
