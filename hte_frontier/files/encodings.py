"""Which encoding a text file is in."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from ..errors import InputError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_A_TABLE = (
    "The file is not text, nor any format that can be read: CSV, TSV, Parquet, Excel, Stata, "
    "SPSS, SAS, .rds or .rda."
)


def inspect(path: Path, given: str | None) -> tuple[str, int]:
    """The encoding, checked on the whole file, and the number of double quotes in the text."""
    with path.open("rb") as stream:
        start = stream.read(4096)
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), given)
    if encoding is None and b"\0" in start:
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) < len(start) / 8 or min(even, odd) > len(start) / 16:
            raise InputError(_NOT_A_TABLE)
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return encoding or "utf-8", _scan(path, encoding or "utf-8")
    except UnicodeError as error:
        if encoding is not None or not isinstance(error, UnicodeDecodeError):
            raise InputError(
                f"The file is not valid {encoding} text. Give its encoding with --encoding."
            ) from error
        return _code_page(path, error.object[max(error.start - 200, 0) :][:100_000])


def _scan(path: Path, encoding: str) -> int:
    decoder, quotes = codecs.getincrementaldecoder(encoding)(), 0
    with path.open("rb") as stream:
        while chunk := stream.read(2**20):
            text = decoder.decode(chunk)
            if "\0" in text:
                raise InputError(_NOT_A_TABLE)
            quotes += text.count('"') if '"' in text else 0
    decoder.decode(b"", final=True)
    return quotes


def _code_page(path: Path, sample: bytes) -> tuple[str, int]:
    """Windows' Western page if the text looks Western: accents scattered among plain letters.

    Detectors often mistake short Western text for a neighbouring page, so theirs is only a hint.
    """
    words = [w for w in re.findall(rb"[A-Za-z\x80-\xff]+", sample) if not w.isascii()]
    foreign = sum(bool(re.search(rb"[\x80-\xff]{3}", word)) for word in words)
    mixed = re.search(rb"[\xc2\xc3][\x80-\xbf]", sample)  # UTF-8 with a few bad bytes
    if foreign <= len(words) / 10 and not mixed:
        try:
            quotes = _scan(path, "cp1252")
        except UnicodeError:
            pass
        else:
            warn(
                "The file is not UTF-8, so it was read as Windows-1252, which gives "
                f"{max(words, key=len)[:40].decode('cp1252')!r}. If that is misspelled, give the "
                "code page with --encoding."
            )
            return "cp1252", quotes
    from charset_normalizer import from_bytes

    guess = from_bytes(sample).best()
    hint = f", perhaps --encoding {guess.encoding}" if guess and not mixed else ""
    raise InputError(
        f"Line {_first_bad_line(path)} is not UTF-8, and the file does not say what it is. Save it "
        f"as UTF-8, or give its code page with --encoding{hint}."
    )


def _first_bad_line(path: Path) -> int:
    with path.open("rb") as stream:
        lines = enumerate(stream, 1)
        return next(n for n, line in lines if line.decode(errors="ignore").encode() != line)
