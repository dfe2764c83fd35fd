"""The command line's flags. Each is the Python keyword of the same name, whose default it keeps."""

from __future__ import annotations

import csv
import inspect
import re
from collections.abc import Callable
from typing import Annotated, Any

import typer

from ..base.catalogue import Option
from ..errors import InputError

# With the four that a run cannot do without, these make the first ten in --help.
USUAL = ("treated", "cluster", "strata", "weights", "direction", "budget")
OUTPUT = {"full": Option(None, "Print every test, not only one screen.", bool)}
ARMS = {"all_arms": Option(None, "Compare every arm with --control, and assign among them.", bool)}
CLUSTER = {"scheduler": Option(None, "A Dask scheduler's address, to run the refits there.")}
FOLDER_CLUSTER = {"scheduler": Option(None, "A Dask scheduler's address, to scan a folder there.")}
CHOICE = {
    "id": Option(None, "A tested group's id, such as R3, or finding."),
    "rule": Option(None, "Any rule text."),
    "min_share": Option(None, "The frontier's best with at least this share.", float),
    "max_share": Option(None, "The frontier's best within this budget.", float),
    "min_effect": Option(None, "The frontier's largest with this mean ITE.", float),
    "alpha": Option(None, "The frontier's best at this alpha.", float),
    "max_complexity": Option(
        None, "With one of the four above: at most this many conditions.", int
    ),
}


def typed(option: Option, panel: str | None = None) -> Any:
    """The annotation that makes a parameter this flag."""
    flag = typer.Option(
        help=option.described(option.default), rich_help_panel=panel, show_default=False
    )
    return Annotated[(list[str] if option.many else option.kind) | None, flag]


def with_flags(**panels: dict[str, Option]) -> Callable[[Any], Any]:
    """Give a command these flags, by the heading they have in --help, in place of its **flags."""

    def decorate(command: Any) -> Any:
        declared = inspect.signature(command, eval_str=True).parameters.values()
        parameters = [
            parameter for parameter in declared if parameter.kind != parameter.VAR_KEYWORD
        ]
        listed = {
            name: (flags[name], heading) for heading, flags in panels.items() for name in flags
        }
        for name in dict.fromkeys([*(name for name in USUAL if name in listed), *listed]):
            option, heading = listed[name]
            annotation = typed(option, None if name in USUAL else heading)
            keyword = inspect.Parameter.KEYWORD_ONLY
            parameters.append(inspect.Parameter(name, keyword, default=None, annotation=annotation))
        command.__signature__ = inspect.Signature(parameters)
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return decorate


def given_under(values: dict[str, Any], panels: dict[str, dict[str, Option]]) -> dict[str, Any]:
    """As `given`, for the flags under several headings."""
    return given(values, {name: flag for group in panels.values() for name, flag in group.items()})


def given(values: dict[str, Any], group: dict[str, Option]) -> dict[str, Any]:
    """Those of the group's flags that the user gave, as keywords. `values` has every flag, as it
    was typed."""
    keywords = {}
    for name, flag in group.items():
        value = values[name]
        if value is None or value == []:
            continue
        is_list = flag.many and not flag.phrases
        keywords[name] = _items(name, value, flag.kind) if is_list else value
    if "labels" in keywords:
        keywords["labels"] = dict(map(_label, keywords["labels"]))
    if "na_values" in keywords:
        keywords["na_values"] = [code for typed in values["na_values"] for code in _codes(typed)]
    return keywords


def _label(typed: str) -> tuple[str, str]:
    column, equals, words = typed.partition("=")
    if not (column and equals):
        raise InputError(f'--labels takes one "COLUMN=words" each time it is given, not {typed!r}.')
    return column.strip(), words.strip()


def _codes(typed: str) -> list[str]:
    """The codes in one --na-values. In smoker=98,99 both codes are for that column."""
    codes = []
    column = ""
    for item in split([typed]):
        named = re.match(r"[^\W\d][^=]*=|[*?][^=]*=", item)
        if named:
            column = named[0]
            item = item[named.end() :]
        codes.append(column + item)
    return codes


def split(lists: list[str]) -> list[str]:
    """The items of comma-separated lists. An item that holds a comma stands in double quotes."""
    rows = csv.reader((" ".join(line.splitlines()) for line in lists), skipinitialspace=True)
    return [item.strip() for row in rows for item in row if item.strip()]


def _items(name: str, lists: list[str], each: Callable[[str], Any]) -> list[Any]:
    if each is int and lists == ["none"]:
        return []
    try:
        return [each(item) for item in split(lists)]
    except ValueError as error:
        flag = f"--{name.replace('_', '-')}"
        raise InputError(
            f"{flag} takes numbers set apart by commas, not {','.join(lists)!r}."
        ) from error
