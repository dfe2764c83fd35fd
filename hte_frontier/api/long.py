"""Which way a table goes: all at once, or in partitions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from ..base import progress
from ..base.frames import as_frame, citing_rows
from ..errors import about, recording, warn
from ..long import limits
from ..long.limits import UnservedError, check_served
from ..rules import RuleSet
from ..study.labels import variable_labels, with_labels
from ..study.roles import Roles

if TYPE_CHECKING:
    from ..long.reading import LongStudy
    from ..long.sources import TableSource

_Found = TypeVar("_Found")


def routed(
    data: Any,
    roles: Roles,
    given: Mapping[str, Any],
    at_once: Callable[[Any, Roles], _Found],
    in_partitions: Callable[[LongStudy], _Found],
    rule_sets: Sequence[RuleSet] = (),
    *,
    modelled: bool = True,
) -> _Found:
    """A table in memory goes in partitions if it is long, and if models would otherwise copy it.
    Any other table does unless it is short. So the same rows take the same way in any form."""

    def partitioned(source: TableSource, in_memory: bool) -> _Found:
        from ..long.reading import read_long, survey
        from ..long.runners import runner_for

        check_served(given)
        source.header = with_labels(source.header, roles.labels)
        with runner_for(in_memory, given.get("n_jobs")) as runner:
            with progress.stage("Surveying the rows") as runner.advance:
                table, surveyed = survey(source, runner, roles, rule_sets)
                frame = surveyed.table.copy(deep=False)
                frame.attrs = frame.attrs | {"variable_labels": variable_labels(source.header)}
                long = (
                    None
                    if surveyed.whole
                    else read_long(table, surveyed._replace(table=frame), roles)
                )
            if long is not None:
                return in_partitions(long)
        with citing_rows(surveyed.positions):
            return at_once(frame, replace(roles, where=None, labels=None))

    source = _source(data)
    if (source) is not None:
        return partitioned(source, in_memory=False)
    frame = as_frame(data)
    if len(frame) <= limits.SHORT or not modelled:
        return at_once(frame, roles)
    from ..long.sources import FrameSource

    try:
        with _warning_unless_unserved():
            return partitioned(FrameSource(frame), in_memory=True)
    except UnservedError as error:
        progress.say(f"With {error.what}, all rows are analysed at once. That takes more memory.")
    return at_once(frame, roles)


def _source(data: Any) -> TableSource | None:
    """None for a table that is in memory."""
    is_folder = isinstance(data, str | PathLike) and Path(data).expanduser().is_dir()
    home = type(data).__module__.split(".")
    is_dask = home[0] in ("dask", "dask_expr") and hasattr(data, "columns")
    if not (is_folder or is_dask or type(data).__name__ == "ParquetFolder"):
        return None
    from ..files.folders import ParquetFolder
    from ..long.sources import DaskSource, FolderSource

    if is_dask:
        return DaskSource(data)
    return FolderSource(ParquetFolder(data) if is_folder else data)


@contextmanager
def _warning_unless_unserved() -> Iterator[None]:
    """Warnings wait until the block ends, since another way may have to take its place."""
    messages: list[str] = []
    try:
        with recording(muted=True) as messages:
            yield
    except UnservedError:
        messages = []
        raise
    finally:
        for message in messages:
            warn(message)


@contextmanager
def on_the_sample(long: LongStudy) -> Iterator[None]:
    """For checks that read only the sample, so that their counts mislead no one."""
    with about(f"In a sample of {len(long.study):,} rows"):
        yield
