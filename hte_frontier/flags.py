"""The command line's flags. Each is the Python keyword of the same name, whose default it keeps."""

from __future__ import annotations

import csv
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from .errors import InputError


@dataclass(frozen=True)
class Flag:
    """A flag with `each` takes a comma-separated list of such items, and may be repeated."""

    kind: Any
    help: str
    each: Callable[[str], Any] | None = None


def _list(help: str, each: Callable[[str], Any] = str) -> Flag:
    return Flag(list[str], help, each)


READING = {
    "sheet": Flag(str, "A workbook's sheet, by name or number."),
    "r_object": Flag(str, "The data frame in an .rda file."),
    "encoding": Flag(str, "The encoding of the file's text, such as cp1252."),
    "delimiter": Flag(str, "One character, or 'tab'."),
    "decimal": Flag(str, "The decimal mark: . or ,"),
    "header_row": Flag(int, "The row that holds the column names, from 1."),
    "date_order": Flag(str, "dmy or mdy."),
    "na_values": _list("Values that mean missing: -999,refused, or smoker=98,99 for one column."),
}
COLUMNS = {
    "categorical": _list("Numeric covariates to read as categories."),
    "ordered": _list("Covariates whose labels are in order: visits, or 'school=low<mid<high'."),
    "weights": Flag(str, "The column of sampling weights."),
}
DESIGN = {
    "treated": _list("The treated arm's label, or several to pool."),
    "control": _list("The control arm's label, or several to pool."),
    "cluster": Flag(str, "The column of clusters."),
    "strata": _list("The column, or columns, of the blocks within which treatment was assigned."),
    "frequency_weights": Flag(str, "The column that counts the people whom each row stands for."),
    "propensity": Flag(str, "The known chance of treatment: a number or a column."),
    "train": Flag(str, "A column that is 1 for training rows and 0 for held-out rows."),
    "test_size": Flag(float, "The share to hold out. Default 0.3."),
}
FOREST = {
    "cate": Flag(str, "econml (default) or grf."),
    "ite": Flag(str, "A column of effects computed elsewhere, in place of a forest."),
    "n_trees": Flag(int, "Trees in the forest. Adapts to the data by default."),
    "min_leaf": Flag(int, "The forest's least leaf. Chosen out of bag by default."),
    "cap": Flag(str, "Cap the forest's extreme residuals: auto (default), always or never."),
}
SEARCH = {
    "direction": Flag(str, "Seek higher (default) or lower effects."),
    "max_length": Flag(int, "Conditions in one rule. Default 3."),
    "max_complexity": Flag(int, "Conditions in all. Default 10."),
    "min_share": Flag(float, "The smallest group. Default 0.01."),
    "method": Flag(str, "pareto (default), paper or exhaustive."),
    "objective": Flag(str, "With --method paper: multiplicative (default) or linear."),
    "alphas": _list("With --method paper: the values of alpha.", float),
    "effort": Flag(float, "Scales the search's work. Default 1."),
    "n_cuts": Flag(int, "Cut points for a numeric column. Default 19, or 9 below 2,000 rows."),
    "forbid": _list("Columns that no condition may use."),
    "complexity_penalty": Flag(float, "The mean ITE that each condition must add."),
    "harm_penalty": Flag(float, "A harmed row's ITE counts 1 + this many times."),
    "min_rule_share": Flag(float, "The least share that each rule must cover."),
    "fair_to": Flag(str, "A group, as rule text, to cover about as much as the rest."),
    "max_coverage_gap": Flag(float, "How far its coverage may differ from the rest's."),
    "seed": Flag(int, "Default 0."),
    "n_jobs": Flag(int, "Threads. All cores by default; never changes the result."),
}
TESTS = {
    "shortlist": Flag(int, "About how many rule sets to test. Default 10."),
    "budget": Flag(float, "Select the best rule set within this share of the rows."),
    "power_from": Flag(str, "Forecast power from the mean ite (default) or the training arms."),
    "estimator": Flag(str, "difference (default), adjusted or aipw."),
    "threshold": Flag(float, "The null effect, and the trees' treatment cost. Default 0."),
    "alternative": Flag(str, "two-sided (default), greater or less."),
    "level": Flag(float, "The confidence level. Default 0.95."),
    "bootstrap": Flag(int, "Resamples for the standard errors, in place of the formulas."),
    "stability": Flag(int, "Refits on halves of the training rows, such as 20."),
    "repeats": Flag(int, "Further splits to join into one test, such as 20."),
}
TREES = {
    "tree_depths": _list("Default 2,4; 'none' for no trees.", int),
    "tree_solver": Flag(str, "builtin (default), policytree or hybrid."),
    "tree_rewards": Flag(str, "ite (default) or doubly robust scores."),
}
CHOICE = {
    "id": Flag(str, "A tested group's id, such as R3."),
    "rule": Flag(str, "Any rule text."),
    "min_share": Flag(float, "The frontier's best with at least this share."),
    "max_share": Flag(float, "The frontier's best within this budget."),
    "min_effect": Flag(float, "The frontier's largest with this mean ITE."),
    "alpha": Flag(float, "The frontier's best at this alpha."),
    "max_complexity": Flag(int, "With one of the four above: at most this many conditions."),
}


def with_flags(**panels: dict[str, Flag]) -> Callable[[Any], Any]:
    """Give a command these flags, by the heading they have in --help, in place of its **flags."""

    def decorate(command: Any) -> Any:
        own = inspect.signature(command, eval_str=True).parameters.values()
        parameters = [parameter for parameter in own if parameter.kind != parameter.VAR_KEYWORD]
        for heading, flags in panels.items():
            for name, flag in flags.items():
                option = typer.Option(help=flag.help, rich_help_panel=heading, show_default=False)
                annotation = Annotated[flag.kind | None, option]  # type: ignore[name-defined]
                keyword = inspect.Parameter.KEYWORD_ONLY
                parameters.append(
                    inspect.Parameter(name, keyword, default=None, annotation=annotation)
                )
        command.__signature__ = inspect.Signature(parameters)
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return decorate


def given(values: dict[str, Any], *groups: dict[str, Flag]) -> dict[str, Any]:
    """Those of the groups' flags that the user gave, as keywords."""
    keywords = {}
    for name, flag in (item for group in groups for item in group.items()):
        if values[name] is not None and values[name] != []:
            keywords[name] = (
                values[name] if flag.each is None else _items(name, values[name], flag.each)
            )
    if "na_values" in keywords:
        keywords["na_values"] = [code for typed in values["na_values"] for code in _codes(typed)]
    return keywords


def _codes(typed: str) -> list[str]:
    """In smoker=98,99 both codes are for that column."""
    codes, column = [], ""
    for item in split([typed]):
        if named := re.match(r"[^\W\d][^=]*=|[*?][^=]*=", item):
            column, item = named[0], item[named.end() :]
        codes.append(column + item)
    return codes


def split(lists: list[str]) -> list[str]:
    """The items of comma-separated lists. An item that holds a comma stands in double quotes."""
    rows = csv.reader((" ".join(line.splitlines()) for line in lists), skipinitialspace=True)
    return [item.strip() for row in rows for item in row if item.strip()]


def _items(name: str, lists: list[str], each: Callable[[str], Any]) -> list[Any]:
    try:
        return [] if each is int and lists == ["none"] else [each(item) for item in split(lists)]
    except ValueError as error:
        flag = f"--{name.replace('_', '-')}"
        raise InputError(
            f"{flag} takes numbers set apart by commas, not {','.join(lists)!r}."
        ) from error
