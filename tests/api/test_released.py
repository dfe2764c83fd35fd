"""A program that follows a release's manual keeps working. Never regenerate a release's fixture.

Each interface_<commit>.json has all that a release offered. manuals.json says which of it that
release's README, manual and vignettes did not show, and that may change.
"""

import json
from importlib import import_module

import pytest

import hte_frontier as hf
from tests.api.interface import against_the_manual, describe, manual_words
from tests.helpers import FIXTURES

MANUALS = json.loads((FIXTURES / "manuals.json").read_text())


@pytest.fixture(scope="module")
def current(result, saved):
    return describe(result, saved)


def promised(release):
    """The interface that its manual showed."""
    released = json.loads((FIXTURES / f"interface_{release}.json").read_text())
    return without(released, MANUALS[release]["unshown"]) | MANUALS[release]["also"]


def without(interface, unshown):
    """A positional parameter whose name is not shown is known by its place alone."""
    kept = {}
    for name, described in interface.items():
        hidden = unshown.get(name, [])
        if hidden == "all":
            continue
        kept[name] = {}
        for kind in described.keys() - {"parameters"}:
            kept[name][kind] = [part for part in described[kind] if part not in hidden]
        if "parameters" in described:
            kept[name]["parameters"] = {
                place if key in hidden else key: parameter
                for place, (key, parameter) in enumerate(described["parameters"].items())
                if key not in hidden or ("POSITIONAL" in parameter[0] and not parameter[1])
            }
    return kept


def breaks(released, current):
    """Each way in which `current` fails a program written against `released`."""
    for name, then in released.items():
        now = current.get(name)
        if now is None or set(then) - set(now):
            yield f"{name} is gone, or is another kind of thing"
            continue
        columns = then.get("columns", [])
        if [column for column in now.get("columns", []) if column in columns] != columns:
            yield f"{name} lost or moved a column"
        if set(then.get("keys", [])) - set(now.get("keys", [])):
            yield f"{name} lost a key"
        for fault in parameter_breaks(then.get("parameters", {}), now.get("parameters", {})):
            yield f"{name}: {fault}"


def parameter_breaks(old, new):
    """Each parameter is its kind and its default, or "" if it is required."""
    new = {place if place in old else key: new[key] for place, key in enumerate(new)}
    for key, (kind, default) in old.items():
        # One that was required may gain a default.
        if key not in new or new[key][0] != kind or default not in ("", new[key][1]):
            yield f"{key} changed"
    for key in new.keys() - old.keys():
        if not new[key][1]:
            yield f"{key} is needed"
    old_order = [key for key in old if "POSITIONAL" in old[key][0]]
    new_order = [key for key in new if "POSITIONAL" in new[key][0]]
    if new_order[: len(old_order)] != old_order:
        yield "a positional parameter moved"


@pytest.mark.parametrize("release", ["30dc257", "0da8979", "c4018b7"])
def test_every_name_keyword_default_flag_and_column_that_a_manual_showed_is_kept(current, release):
    released = promised(release)
    assert len(released) > 100 and not list(breaks(released, current))


def test_what_no_manual_showed_may_change(current):
    changed = current | {
        "Result.readings": {"columns": ["column", "label", "missing", "note"]},
        "hf.load": {"parameters": {"folder": ["POSITIONAL_OR_KEYWORD", ""]}},
    }
    del changed["RuleSet.sources"]
    assert not list(breaks(promised("c4018b7"), changed))
    assert list(breaks(promised("c4018b7"), changed | {"hf.load": {"parameters": {}}}))


def test_a_manual_shows_the_words_that_it_sets_as_code(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "README.md").write_text("The trees, and `result.tidy()`.")
    (tmp_path / "README.md").write_text("Its share.\n\n```python\nprint(table.estimate)\n```")
    released = {"Result.trees": {}, "Result.tidy": {"columns": ["share", "estimate"]}}
    unshown = against_the_manual(released, manual_words(tmp_path))["unshown"]
    assert unshown == {"Result.trees": "all", "Result.tidy": ["share"]}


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
    released = promised("30dc257")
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
