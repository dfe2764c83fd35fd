"""The embedded R session: starting it, passing arrays, and turning its conditions into Python's."""

from __future__ import annotations

import os
import threading
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .diagnosis import diagnose, install_command, package_problem

_LIBRARY_PATH = "LD_LIBRARY_PATH"


class RBridgeError(RuntimeError):
    """R, rpy2 or an R package is absent, or R raised an error."""


class RWarning(UserWarning):
    """A warning raised in R."""


@cache
def _session() -> tuple[Any, Any]:
    """rpy2's low-level interface, which no converter of the user's can alter, and our R code."""
    paths = os.environ.get(_LIBRARY_PATH)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Environment variable")  # R sets some on every start
            from rpy2 import rinterface

            rinterface.initr()
    except Exception as error:  # rpy2 fails in many ways when R is absent or of another version
        steps = [f"{f.name} {f.problem}: {f.remedy}" for f in diagnose() if f.problem]
        raise RBridgeError(
            f"R cannot be used from Python. {'; '.join(steps) or error}. "
            "`hte-frontier doctor` checks the set-up."
        ) from error
    finally:
        # R's folders there can hand a later Python, such as a worker, the system's libpython.
        os.environ.pop(_LIBRARY_PATH, None)
        if paths is not None:
            os.environ[_LIBRARY_PATH] = paths
    scope = rinterface.baseenv["new.env"](parent=rinterface.baseenv)
    rinterface.baseenv["sys.source"](str(Path(__file__).with_name("bridge.R")), scope)
    return rinterface, scope


def require(package: str) -> str:
    """The version of an R package; an error with the remedy if it or R is absent."""
    version = call("version_of", package)
    if version is None:
        raise RBridgeError(f"R has no package {package}. Install it: {install_command(package)}")
    problem = package_problem(package, version[0])
    if problem:
        remedy = install_command(package)
        warnings.warn(
            f"{package} {version[0]} {problem}. Upgrade it: {remedy}", RWarning, stacklevel=2
        )
    return str(version[0])


def call(function: str, *arguments: Any) -> Any:
    """Call a function of bridge.R. Lists come back as dicts or lists, vectors as lists."""
    if threading.current_thread() is not threading.main_thread():
        raise RBridgeError("R can be called from the main thread only.")
    rinterface, scope = _session()
    converted = [_to_r(rinterface, argument) for argument in arguments]
    outcome = to_python(scope["guarded"](scope[function], *converted))
    for message in outcome["warnings"]:
        warnings.warn(f"R says: {message}", RWarning, stacklevel=3)
    if outcome["error"] is not None:
        raise RBridgeError(f"R says: {outcome['error'][0]}")
    return outcome["value"]


def _to_r(rinterface: Any, value: Any) -> Any:
    if value is None:
        return rinterface.NULL
    if isinstance(value, str):
        return rinterface.StrSexpVector([value])
    if isinstance(value, rinterface.Sexp):
        return value
    array = np.asarray(value, dtype=float)
    # A plain vector: grf refuses the one-dimensional arrays that numpy2ri makes.
    vector = rinterface.FloatSexpVector.from_memoryview(array.flatten(order="F").data)
    if array.ndim == 2:
        vector.do_slot_assign("dim", rinterface.IntSexpVector(array.shape))
    return vector


def to_python(value: Any) -> Any:
    """A low-level R value as plain Python."""
    kind = value.typeof.name
    if kind == "NILSXP":
        return None
    if kind != "VECSXP":
        return list(value)
    items = [to_python(item) for item in value]
    names = to_python(value.names)
    return items if names is None else dict(zip(names, items, strict=True))
