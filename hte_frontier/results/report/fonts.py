"""Fonts for PDF files, read once. Matplotlib would read each anew for every figure, with all of its
tables, which took half of a figure's time. It has no setting for that."""

from __future__ import annotations

import io
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fontTools import subset

# Ligatures and kerning. A PDF has its letters placed already.
_LAYOUT_TABLES = {"GDEF", "GPOS", "GSUB", "MATH", "kern"}
_SLOW_TABLES = {"cmap", "glyf", "hmtx", "post"}
# Pickled, since cutting a font down changes it, and no other way to a copy is as quick.
_fonts: dict[tuple[str, int], bytes] = {}


@contextmanager
def reading_fonts_once() -> Iterator[None]:
    usual = subset.load_font

    def load_font(file: Any, options: Any, **named: Any) -> Any:
        if (key := (str(file), options.font_number)) not in _fonts:
            with usual(io.BytesIO(Path(file).read_bytes()), options, **named) as font:
                for table in _LAYOUT_TABLES & {*font.keys()}:
                    del font[table]
                for table in _SLOW_TABLES & {*font.keys()}:
                    font[table]
                _fonts[key] = pickle.dumps(font)
        return pickle.loads(_fonts[key])

    subset.load_font = load_font
    try:
        yield
    finally:
        subset.load_font = usual
