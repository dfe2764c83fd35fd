"""Writing files so that a failure loses nothing, and no one else's file is overwritten."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ..base.frames import listing
from ..base.scratch import tidying_before_a_stop
from ..errors import InputError

# The hashes of what we wrote. A file that has none of them is the user's, or was edited.
MANIFEST = ".hte-frontier.json"
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?[0-9.]+")


def csv_bytes(table: pd.DataFrame) -> bytes:
    """UTF-8 CSV in which text that a spreadsheet would run as a formula starts with '."""

    worded = {
        name: pd.Series(list(map(inert, table[name].tolist())), table.index, dtype=object)
        for name, kind in table.dtypes.items()
        if kind.kind in "OU"
    }
    safe = pd.DataFrame({name: worded.get(name, table[name]) for name in table.columns})
    header = list(map(inert, table.columns))
    text = safe.to_csv(index=False, header=header, lineterminator="\r\n")
    return text.encode("utf-8", "backslashreplace")


def inert(cell: Any) -> Any:
    """The cell, with ' before text that a spreadsheet would run as a formula."""
    spelled = str(cell)
    is_live = _FORMULA.match(spelled) and not _NUMBER.fullmatch(spelled)
    return f"'{spelled}" if is_live else cell


def check_folder(folder: Path, names: Iterable[str]) -> dict[str, list[str]]:
    """Refuse a folder that cannot take these files. Returns its manifest."""
    with _reporting(folder):
        _check_writable(folder)
        manifest = _manifest(folder)
        taken = [
            name for name in names if _exists(folder / name) and not _ours(folder, name, manifest)
        ]
        parents = {parent for name in names for parent in Path(name).parents} - {Path()}
        taken += [str(p) for p in parents if _exists(folder / p) and not (folder / p).is_dir()]
    if taken:
        raise InputError(
            f"{str(folder)!r} holds {listing(taken)}, which hte-frontier did not write or which "
            "has been edited since. Move that away, or choose another folder."
        )
    return manifest


def write_folder(folder: Path, files: Mapping[str, bytes]) -> None:
    """Replace our earlier files with these. All are on disk before the first takes its place."""
    earlier = check_folder(folder, list(files))
    stale = [name for name in earlier if name not in files and _ours(folder, name, earlier)]
    hashes = {name: [hashlib.sha256(content).hexdigest()] for name, content in files.items()}
    # While files change places, both the old and the new count as ours.
    both = {name: earlier.get(name, []) + hashes.get(name, []) for name in earlier | hashes}
    steps = [
        (MANIFEST, json.dumps(both).encode()),
        *files.items(),
        (MANIFEST, json.dumps(hashes).encode()),
    ]
    with _reporting(folder):
        folder.mkdir(parents=True, exist_ok=True)
        _replace_all(folder, steps)
        for name in stale:
            (folder / name).unlink()


def check_new_file(path: Path, overwrite: bool) -> None:
    """Refuse a path that cannot be written, or that is taken."""
    with _reporting(path):
        _check_writable(path.parent)
        if path.is_dir() or (_exists(path) and not overwrite):
            raise InputError(f"{str(path)!r} exists. Choose another name, or pass --overwrite.")


@contextlib.contextmanager
def written_whole(path: Path) -> Iterator[Path]:
    """A place to write one file, which takes that path once the block has ended well."""
    with _reporting(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with _scratch(path.parent) as scratch:
            yield scratch / path.name
            with (scratch / path.name).open("ab") as stream:
                os.fsync(stream.fileno())
            os.replace(scratch / path.name, path)


@contextlib.contextmanager
def _scratch(folder: Path) -> Iterator[Path]:
    """An ordinary subfolder. tempfile's is private, and on Windows so is a file made in it."""
    scratch = folder / f".hte-frontier-{uuid.uuid4().hex[:12]}"
    with tidying_before_a_stop():
        try:
            scratch.mkdir()
            yield scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def _replace_all(folder: Path, steps: list[tuple[str, bytes]]) -> None:
    """Write each (name, content) in turn. If one cannot take its place, the earlier are put
    back."""
    with _scratch(folder) as scratch:
        staged = []
        for index, (name, content) in enumerate(steps):
            target = folder / name
            new = Path(scratch, f"new{index}")
            old = Path(scratch, f"old{index}")
            with new.open("wb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copy2(target, old)
            target.parent.mkdir(parents=True, exist_ok=True)
            staged.append((target, new, old))
        try:
            for target, new, _ in staged:
                os.replace(new, target)
        except BaseException:  # Ctrl-C, or a file that a spreadsheet holds open
            for target, new, old in reversed(staged):
                if not new.exists():
                    with contextlib.suppress(OSError):
                        if old.exists():
                            os.replace(old, target)
                        else:
                            target.unlink()
            raise


def _exists(path: Path) -> bool:
    return os.path.lexists(path)


def _check_writable(folder: Path) -> None:
    folder = folder.absolute()
    nearest = next(path for path in (folder, *folder.parents) if _exists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        problem = "cannot be written to" if nearest.is_dir() else "is not a folder"
        raise InputError(f"{str(nearest)!r} {problem}. Choose another place for the output.")


def _manifest(folder: Path) -> dict[str, list[str]]:
    try:
        listed = json.loads((folder / MANIFEST).read_bytes())
        return {
            name: list(hashes)
            for name, hashes in listed.items()
            if not Path(name).is_absolute() and ".." not in Path(name).parts
        }
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


def _ours(folder: Path, name: str, manifest: Mapping[str, list[str]]) -> bool:
    path = folder / name
    if not path.is_file() or path.is_symlink():
        return False
    return hashlib.sha256(path.read_bytes()).hexdigest() in manifest.get(name, [])


@contextlib.contextmanager
def _reporting(place: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {str(place)!r}: {error.strerror or error}. What was there is "
            "unchanged. Free some space, close the files, or choose another place."
        ) from error
