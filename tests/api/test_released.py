"""A program written against a release keeps working. Never regenerate a release's fixture."""

import json
from importlib import import_module

import pytest

import hte_frontier as hf
from tests.api.interface import describe
from tests.helpers import FIXTURES


@pytest.fixture(scope="module")
def current(result, saved):
    return describe(result, saved)


def serves(now, then):
    """A parameter that was required may gain a default."""
    return now == then or (now is not None and now[0] == then[0] and not then[1])


def breaks(released, current):
    """Each way in which `current` fails a program written against `released`."""
    for name, then in released.items():
        if (now := current.get(name)) is None or set(then) - set(now):
            yield f"{name} is gone, or is another kind of thing"
            continue
        if [
            column for column in now.get("columns", []) if column in then.get("columns", [])
        ] != then.get("columns", []):
            yield f"{name} lost or moved a column"
        if set(then.get("keys", [])) - set(now.get("keys", [])):
            yield f"{name} lost a key"
        old, new = then.get("parameters", {}), now.get("parameters", {})
        yield from (f"{name}: {key} changed" for key in old if not serves(new.get(key), old[key]))
        yield from (f"{name}: {key} is needed" for key in set(new) - set(old) if not new[key][1])
        by_place = [[key for key in own if "POSITIONAL" in own[key][0]] for own in (old, new)]
        if by_place[1][: len(by_place[0])] != by_place[0]:
            yield f"{name}: a positional parameter moved"


@pytest.mark.parametrize("release", ["30dc257", "0da8979", "c4018b7"])
def test_every_released_name_keyword_default_flag_and_column_is_kept(current, release):
    released = json.loads((FIXTURES / f"interface_{release}.json").read_text())
    assert len(released) > 100 and not list(breaks(released, current))


def test_a_break_would_be_seen(current):
    analyze = current["hf.analyze"]["parameters"]
    for name, changed in (
        ("hf.analyze", {"parameters": analyze | {"level": ["KEYWORD_ONLY", "0.9"]}}),
        ("hf.analyze", {"parameters": analyze | {"new": ["KEYWORD_ONLY", ""]}}),
        ("file subgroups.csv", {"columns": current["file subgroups.csv"]["columns"][::-1]}),
        ("Result.about", {"keys": []}),
        ("Frontier.reach", None),
    ):
        assert len(list(breaks(current, current | {name: changed}))) == 1


@pytest.mark.parametrize("name", ["result_v1", "frontier_v1"])
def test_a_released_file_has_every_released_member(name):
    opened = hf.load(FIXTURES / f"{name}.json")
    released = json.loads((FIXTURES / "interface_30dc257.json").read_text())
    members = {
        k.split(".")[1]: v for k, v in released.items() if k.startswith(f"{type(opened).__name__}.")
    }
    assert len(members) > 10
    for member, then in members.items():
        value = getattr(opened, member)
        assert set(then.get("columns", [])) <= set(getattr(value, "columns", []))


def test_the_released_modules_stay_importable():
    assert import_module("hte_frontier.datasets").load_legislators is hf.datasets.load_legislators
    assert import_module("hte_frontier.simulate").trial is hf.simulate.trial
    assert callable(import_module("hte_frontier.cli").main)  # installed scripts name it
