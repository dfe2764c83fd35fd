"""result.json: a record as versioned JSON, and back.

The document holds a record's fields under their own names, so the record's types are its schema.
Every later release must open every version written here. `migrations.py` says what to do when a
record changes.
"""

from __future__ import annotations

import json
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from ..base.fields import require
from ..errors import InputError
from ..holdout.record import ArmsRecord, Record, Saved, Searched
from ..rules import text
from ..scanning.record import Scanned
from .consistency import check_consistency
from .migrations import FORMAT_VERSION, migrated

FILE_NAME = "result.json"
MAX_BYTES = 2**30  # the file is parsed whole, into objects that take more memory than its text
# A list takes two bytes in the file and some 70 in memory. Ours are mostly the frontier's rules,
# about five to a point, so this allows for a dozen arms with 50,000 points each.
_MOST_LISTS = 3_000_000
_KINDS = {"result": Record, "frontier": Searched, "scan": Scanned, "arms": ArmsRecord}


@cache
def _adapter(kind: str) -> TypeAdapter[Any]:
    return TypeAdapter(_KINDS[kind])


def dumps(saved: Saved) -> bytes:
    """The document, with a line for each of the record's fields."""
    [kind] = (name for name, record_type in _KINDS.items() if isinstance(saved, record_type))
    document = {"format_version": FORMAT_VERSION, "kind": kind}
    document |= _adapter(kind).dump_python(saved)
    lines = [f'"{name}": {json.dumps(part, allow_nan=False)}' for name, part in document.items()]
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def read_saved(path: str | PathLike[str]) -> Saved:
    """What was saved in a folder, or in the result.json given. No code is run."""
    file, content = _read_file(path)
    try:
        document = _parsed(content)
        version = document["format_version"]
        if version <= FORMAT_VERSION:
            require(document.get("kind") in list(_KINDS), "it is of no known kind")
            return _decoded(migrated(document))
    except (MemoryError, ImportError, OSError):  # the machine's fault, and not the file's
        raise
    except Exception as error:
        cause = text.printable(_cause(error)[:200])
        raise InputError(
            f"{str(file)!r} is damaged, or is not a result of hte-frontier ({cause}). Restore it "
            "from a copy, or run the analysis again."
        ) from error
    raise InputError(
        f"{str(file)!r} has format version {version}, and this release reads up to "
        f"{FORMAT_VERSION}. Upgrade hte-frontier."
    )


def _read_file(path: str | PathLike[str]) -> tuple[Path, bytes]:
    try:
        file = Path(path).expanduser()
        if file.is_dir():
            file = file / FILE_NAME
        if file.stat().st_size <= MAX_BYTES:
            return file, file.read_bytes()
    except (OSError, TypeError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(
            f"There is no saved result at {str(path)[:200]!r} ({cause}). "
            "Give the folder that `run`, `search` or `save` wrote."
        ) from error
    raise InputError(f"{str(file)!r} is over {MAX_BYTES // 2**30} GiB, the limit for a result.")


def _parsed(content: bytes) -> dict[str, Any]:
    def refuse(constant: str) -> None:
        raise ValueError(f"{constant} is not JSON")

    require(content.count(b"[") + content.count(b"{") <= _MOST_LISTS, "it has too many parts")
    document = json.loads(content, parse_constant=refuse)
    version = document.get("format_version") if isinstance(document, dict) else None
    require(type(version) is int and version > 0, "it has no format_version")
    return document


def _decoded(document: dict[str, Any]) -> Saved:
    saved = _adapter(document["kind"]).validate_python(document)
    check_consistency(saved)
    return saved


def _cause(error: Exception) -> str:
    """What is wrong with a document, and where if that is known."""
    if isinstance(error, ValidationError):
        first = error.errors(include_url=False, include_input=False)[0]
        place = ".".join(str(step)[:40] for step in first["loc"])
        return f"{place}: {first['msg'].removeprefix('Value error, ')}"
    if isinstance(error, KeyError):
        return f"it lacks {error}"
    if isinstance(error, ValueError):
        return str(error)
    return f"{type(error).__name__}: {error}"
