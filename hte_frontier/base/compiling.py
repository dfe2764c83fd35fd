"""What the numba kernels share: their decorator, machine instructions, and the first-run notice."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from llvmlite import ir
from numba import extending, njit, types
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from . import progress

_F = TypeVar("_F", bound=Callable[..., Any])
# Its stubs keep the typing context as an argument, which callers never pass.
intrinsic: Any = extending.intrinsic
_UNKEPT = (
    "The compiled code cannot be kept ({}), so the next run will compile again. Set "
    "NUMBA_CACHE_DIR to a folder with room."
)
_said: set[str] = set()


def kernel(function: _F, **extra: Any) -> _F:
    """Compile on first use, keep the machine code on disk, and let other threads run."""
    options: Any = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **extra}
    compiled: Any = njit(**options)(function)
    # This is all that cache=True does. Numba raises if it finds no folder that it may write to.
    with contextlib.suppress(RuntimeError, OSError):
        compiled._cache = _OptionalCache(function)
    # Numba would import every package that extends it. It still does so before it compiles.
    compiled._compilation_chain_init_hook = lambda: None
    return compiled


class _OptionalCache(FunctionCache):
    """A cache that can only save time: what it cannot read is compiled, and what it cannot write
    is used from memory."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Numba's own first loads all that it could need to compile, which takes ten times as
        long. Compiled code needs only the runtime that counts references."""
        try:
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:
            self._forget()
            reason = getattr(error, "strerror", None) or type(error).__name__
            _say_once("unkept", _UNKEPT.format(f"{self.cache_path}: {reason}"))

    def _forget(self) -> None:
        """Numba writes the index before the code, so after a failure the index may point to the
        code of an earlier release. A damaged index would also stop every later write."""
        with contextlib.suppress(OSError):
            Path(self.cache_path, f"{self._impl.filename_base}.nbi").unlink()


def _say_once(subject: str, notice: str) -> None:
    """Not as a warning, which numba would catch while it compiles the calling kernel."""
    if subject not in _said:
        _said.add(subject)
        with contextlib.suppress(OSError):  # the log may lie on the same full disk
            if not progress.say(notice):
                print(notice, file=sys.stderr)


def bare_kernel(function: _F) -> _F:
    """For one that makes no array. Counting references would cost more than a short one's work."""
    return kernel(function, _nrt=False)


def fused_kernel(function: _F) -> _F:
    """A bare kernel that may multiply and add in one step, as the linear algebra libraries do."""
    return kernel(function, _nrt=False, fastmath={"contract", "nnan", "nsz"})


def inner_kernel(function: _F) -> _F:
    """A bare kernel that only other kernels call, which compiles faster without a way in."""
    return kernel(function, _nrt=False, no_cpython_wrapper=True)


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

        cell, addend = address(0), address(2)
        total = builder.fadd(builder.load(cell, align=8), builder.load(addend, align=8))
        builder.store(total, cell, align=8)
        return context.get_dummy_value()

    return types.void(table, types.uint64, values, types.uint64), generate


class _Announcer(event.Listener):
    """Says once that the wait is compilation. Numba sends no event when it finds its cache."""

    def on_start(self, compilation: Any) -> None:
        dispatcher = compilation.data["dispatcher"]
        if (getattr(dispatcher.py_func, "__module__", None) or "").startswith("hte_frontier"):
            notice = "Compiling for this machine (some seconds, on the first run only)."
            _say_once("compiling", notice)
            if dispatcher.stats.cache_path is None:
                _say_once("unkept", _UNKEPT.format("no folder can be written"))

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
