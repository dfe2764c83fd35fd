"""What makes a command quick, and would be out of place in a library's call."""

from __future__ import annotations

import atexit
import gc
import importlib
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from ..base import assistants

# New objects between collections. Python's 700 has it walk the libraries' objects hundreds of times
# as they load.
_SELDOM = 500_000


@contextmanager
def collecting_seldom() -> Iterator[None]:
    """Nor are objects walked once more as the process ends."""
    before = gc.get_threshold()
    gc.set_threshold(_SELDOM)
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        # These make all objects old. The usual threshold would have them walked at once.
        gc.freeze()
        gc.unfreeze()
        gc.set_threshold(*before)


def spare_the_linear_algebra() -> None:
    """Our threads fill the cores. Those of OpenBLAS would only spin beside them, from its
    import."""
    if "numpy" not in sys.modules:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def load_lightgbm_alone() -> None:
    """It would load scikit-learn, which takes a second, for wrappers that no command uses. On Linux
    on ARM, scikit-learn may fail to load after it (LightGBM's issue 6509), so nothing is saved."""
    if "sklearn" in sys.modules or platform.machine() == "aarch64":
        return
    sys.modules["sklearn"] = None  # type: ignore[assignment]
    try:
        with suppress(Exception):  # the forest loads it again, and explains any failure
            importlib.import_module("lightgbm")
    finally:
        del sys.modules["sklearn"]


def drawing_beside(n_jobs: int | None, most: int) -> AbstractContextManager[None]:
    """Spare cores load matplotlib while this process loads the rest, and later draw the figures.
    If it is loaded here already, it may have settings that they would lack."""
    # joblib's count is more exact, but the assistants would have to wait until it has loaded.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = n_jobs if n_jobs is not None and n_jobs > 0 else cores or 1
    count = 0 if "matplotlib" in sys.modules or threads == 1 else min(threads, most)
    return assistants.started(count, "hte_frontier.results.drawing:warm_up")
