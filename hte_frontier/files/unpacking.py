"""Any source as a plain file on disk, and which format that file is in."""

from __future__ import annotations

import bz2
import gzip
import lzma
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..base.frames import listing
from ..base.scratch import scratch_folder
from ..errors import InputError
from .settings import check_size

_COMPRESSIONS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % block_size: bz2.open for block_size in range(1, 10)},
    b"\xfd7zXZ\x00": lzma.open,
}
_SIGNATURES = {
    b"PAR1": "parquet",
    b"<stata_dta>": "stata",
    b"$FL2": "spss",
    b"$FL3": "spss",
    b"\0" * 12 + b"\xc2\xea\x81\x60": "sas",
    b"HEADER RECORD*******LIB": "xport",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"PK\x03\x04": "workbook",
    b"X\n\0\0\0": "rds",
    **{b"RD%s%d\n" % (kind, version): "rda" for kind in (b"X", b"A") for version in (2, 3)},
    # Stata 12 and older start with a version, a byte order and a file type.
    **{bytes([version, order, 1]): "stata" for version in range(102, 116) for order in (1, 2)},
}
# An SPSS portable file is lines of text. Its mark follows a banner and a table of characters.
_PORTABLE = b"SPSSPORT"
_PORTABLE_HEADER = 456


@contextmanager
def local_file(source: Any) -> Iterator[Path]:
    """A path, "-" or an open file as an uncompressed file, for the length of the block."""
    with scratch_folder() as scratch:
        # At most four copies are made, so an archive that holds itself comes to an end.
        copies = (scratch / str(depth) for depth in range(4))
        if hasattr(source, "read"):
            path = _copy(source, next(copies))
        elif isinstance(source, str) and source == "-":
            path = _copy(sys.stdin.buffer, next(copies))
        else:
            path = Path(source).expanduser()
            if path.is_dir() or not path.exists():
                problem = "is a folder" if path.is_dir() else "does not exist"
                raise InputError(f"{str(source)!r} {problem}. Give the path of a data file.")
            if not path.is_file():  # a pipe can be read only once
                with path.open("rb") as stream:
                    path = _copy(stream, next(copies))
        for copy in copies:
            check_size(path.stat().st_size)
            with _unpacked(path) as packed:
                if packed is None:
                    break
                path = _copy(packed, copy)
        if path.stat().st_size == 0:
            raise InputError("The file is empty.")
        yield path


def format_of(path: Path) -> str:
    """The format that the file's first bytes declare, or "text"."""
    start = _start(path)
    if _PORTABLE in start.translate(None, b"\r\n")[_PORTABLE_HEADER:]:
        return "portable"
    return next((kind for magic, kind in _SIGNATURES.items() if start.startswith(magic)), "text")


def _start(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(512)


@contextmanager
def _unpacked(path: Path) -> Iterator[Any]:
    """A stream of what a compressed file, or an archive of one file, holds. None for any other
    file, and for a workbook, which is an archive too."""
    start = _start(path)
    for magic, opener in _COMPRESSIONS.items():
        if start.startswith(magic):
            with opener(path) as stream:
                yield stream
            return
    if not start.startswith(b"PK\x03\x04"):
        yield None
        return
    with zipfile.ZipFile(path) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if "[Content_Types].xml" in names or "mimetype" in names:
            yield None
        elif len(names) == 1:
            with archive.open(names[0]) as stream:
                yield stream
        else:
            raise InputError(f"The archive holds {listing(names)}. Unpack it and name one file.")


def _copy(stream: Any, target: Path) -> Path:
    with target.open("wb") as out:
        while chunk := stream.read(2**20):
            out.write(chunk.encode() if isinstance(chunk, str) else chunk)
            check_size(out.tell())
    return target
