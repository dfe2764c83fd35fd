"""Signatures, docstrings, flags and the manual agree with the catalogue of options."""

import inspect
from pathlib import Path

import pytest
import typer.main

import hte_frontier as hf
from hte_frontier.base.catalogue import (
    ANALYSIS,
    CUTOFF,
    DECLARED,
    DEFAULTS,
    OPTIONS,
    PANEL,
    READING,
    ROLES,
)
from hte_frontier.cli import app

FUNCTIONS = hf.analyze, hf.find_frontier, hf.anneal, hf.evaluate, hf.policy_tree, hf.read_table
FUNCTIONS += (hf.scan,)
OWN_DEFAULTS = {("anneal", "min_share"): 0.0}  # the paper's algorithm has no floor
OWN_DEFAULTS["policy_tree", "cost"] = 0.0  # one price for all, in the outcome's units
RUN = typer.main.get_command(app).commands["run"].params


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_a_signature_has_the_catalogues_defaults_and_its_docstring_explains_them(function):
    parameters = inspect.signature(function).parameters
    for name in set(parameters) & set(OPTIONS):
        expected = OWN_DEFAULTS.get((function.__name__, name), DEFAULTS[name])
        assert parameters[name].default in (expected, inspect.Parameter.empty), name
        assert function.__doc__.count(f"\n{name} :") == 1, name


def test_the_catalogue_is_what_analyze_and_read_table_take():
    def keywords(function):
        return set(list(inspect.signature(function).parameters)[1:])

    assert keywords(hf.analyze) == set(OPTIONS) - set(READING)
    assert keywords(hf.read_table) == {*READING, "needed", "as_text"}


def test_each_flag_has_the_catalogues_help():
    options = {name: OPTIONS[name] for name in OPTIONS if name not in DECLARED} | PANEL | CUTOFF
    helps = {flag.name: flag.help for flag in RUN if flag.name in options}
    assert helps == {name: option.described(option.default) for name, option in options.items()}


def test_a_designs_flags_are_its_arguments():
    for kind, flags in ((hf.Panel, PANEL), (hf.Discontinuity, CUTOFF)):
        parameters = inspect.signature(kind).parameters.values()
        defaults = {p.name: None if p.default is p.empty else p.default for p in parameters}
        assert defaults == {name: option.default for name, option in flags.items()}


def test_the_ten_usual_flags_come_first(cli):
    shown = cli("run", "--help")[1]
    first = "outcome treatment covariates out treated cluster strata weights direction budget"
    places = sorted((shown.index(f" {flag.opts[0]} "), flag.name) for flag in RUN[1:])
    assert [name for _, name in places[:10]] == first.split()


def test_the_manuals_table_is_the_catalogue():
    lines = (Path(__file__).parents[2] / "docs/reference.md").read_text().splitlines()
    start = lines.index("| Option | Default | Meaning |") + 2
    assert lines[start : lines.index("", start)] == manual_rows()


def manual_rows():
    rows = []
    for heading, group in {"Roles": ROLES | DECLARED, **ANALYSIS}.items():
        rows.append(f"| **{heading}** | | |")
        for name, option in group.items():
            default = "" if option.default is None else f"`{option.default!r}` "
            rows.append(
                f"| `{name}` | {default}| {option.help} |".replace("'`", '"`').replace("`'", '`"')
            )
    return rows
