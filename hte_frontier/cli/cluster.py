"""`--scheduler`: a run's refits, or a folder's scan, on the user's Dask cluster."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from ..errors import BackendError, InputError, library


@contextmanager
def for_refits(address: str | None, options: dict[str, Any]) -> Iterator[None]:
    """Within the block, joblib uses that scheduler, if one is given."""
    if address is None:
        yield
        return
    if not (options.get("repeats") or options.get("stability")):
        raise InputError(
            "Only --repeats and --stability run on a cluster. Add one, or drop --scheduler."
        )
    with _connected(address):
        import joblib

        with joblib.parallel_config(backend="dask"):
            yield


@contextmanager
def for_folder(address: str | None, file: str) -> Iterator[None]:
    """Within the block, that scheduler's client is the current one, if an address is given."""
    if address is not None and not Path(file).expanduser().is_dir():
        raise InputError(
            "A scan runs on a cluster only from a folder of Parquet files, which every worker can "
            "reach. Give such a folder, or drop --scheduler."
        )
    with nullcontext() if address is None else _connected(address):
        yield


@contextmanager
def _connected(address: str) -> Iterator[None]:
    if not address.strip():
        raise InputError("--scheduler needs an address, such as tcp://host:8786.")
    try:
        import distributed
    except ImportError as error:
        raise BackendError('--scheduler needs Dask: pip install "dask[distributed]"') from error
    from ..base.dask_tasks import check_releases

    remedy = "Start `dask scheduler`, and give the address that it prints."
    with library(f"Connecting to {address!r}", remedy):
        client = distributed.Client(address)
    try:
        with library(f"Asking the workers of {address!r}", remedy):
            check_releases(client)  # now, and not after the main analysis
        yield
    finally:
        _close(client)


def _close(client: Any) -> None:
    """Close the client in silence. One that is still seeking a lost scheduler would log a traceback
    as it stops."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        client.close()
    finally:
        logging.disable(before)
