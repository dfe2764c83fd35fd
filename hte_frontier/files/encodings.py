"""Which encoding a file's text is in, where the file does not say."""

from __future__ import annotations

import re

import chardet

from ..base.frames import listing
from ..errors import InputError, warn

# What spreadsheets and statistical programs write. With all that chardet knows, it takes most
# Western files that have a euro sign for something else.
_ENCODINGS = """ascii utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 cp1250 cp1251 cp1252 cp1253
    cp1254 cp1255 cp1256 cp1257 cp874 cp932 cp949 gb18030 big5hkscs euc_jp iso8859_1 iso8859_2
    koi8_r koi8_u mac_roman"""
NOT_A_TABLE = (
    "The file is not text, nor any format that can be read: CSV, TSV, Parquet, Excel, Stata, "
    "SPSS, SAS, .rds or .rda."
)


def detected(sample: bytes) -> str:
    """The encoding of some of a file's text. Any but Unicode is a guess, and a warning shows it."""
    encoding = chardet.detect(
        sample,
        include_encodings=_ENCODINGS.split(),
        max_bytes=len(sample) + 1,
        prefer_superset=True,
    )["encoding"]
    if encoding is None:
        raise InputError(NOT_A_TABLE)
    if not encoding.lower().startswith("utf"):
        labels = _telling_labels(sample.decode(encoding, "ignore"))
        warn(
            f"The file is not Unicode, so it was read as {encoding}. If that misspells its labels, "
            "give its code page with --encoding.",
            cells=f"It gives {listing(labels)}.",
        )
    return encoding


def _telling_labels(text: str) -> list[str]:
    """Labels that each show a further letter, since code pages agree on some of them."""
    labels: list[str] = []
    shown: set[str] = set()
    for label in dict.fromkeys(re.split(r'[\t\r\n,;|"]', text)):
        letters = {letter for letter in label if not letter.isascii()}
        if letters - shown:
            labels.append(label)
            shown |= letters
    return labels
