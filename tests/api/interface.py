"""The public interface as plain data.

At a release, `python -m tests.api.interface` prints its interface_<commit>.json. Then
`python -m tests.api.interface <that file>` prints its line of manuals.json.
"""

import inspect
import json
import re
import sys
import tempfile
from pathlib import Path

import pandas as pd
import typer.main

import hte_frontier as hf
from hte_frontier.cli import app


def _parameters(function):
    return {
        name: [
            parameter.kind.name,
            "" if parameter.default is parameter.empty else repr(parameter.default),
        ]
        for name, parameter in inspect.signature(function).parameters.items()
        if not name.startswith("_")
    }


def _described(value):
    """What a program can rely on: a call's parameters, a table's columns, a dict's keys."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return {"columns": list(value.keys())}
    if inspect.isroutine(value):
        return {"parameters": _parameters(value)}
    return {"keys": list(value)} if isinstance(value, dict) else {}


def _class_members():
    """Of the classes whose objects `describe` does not make."""
    classes = [getattr(hf, name) for name in ("Scan", "Arms", "Assignment") if hasattr(hf, name)]
    return {
        f"{kind.__name__}.{name}": _described(getattr(kind, name))
        for kind in classes
        for name in dir(kind)
        if not name.startswith("_")
    }


def describe(result, folder):
    """`result` has stability and repeats, and is saved in `folder`."""
    data, rule_set = hf.simulate.trial(n=200), hf.RuleSet.parse("age < 20")
    roles, X = {"outcome": "Y", "treatment": "W"}, data[["age", "female"]]
    holders = {
        "Result": result,
        "Frontier": result.frontier,
        "stability": result.stability,
        "repeats": result.repeats,
        "RuleSet": rule_set,
        "Rule": rule_set.rules[0],
        "Condition": rule_set.rules[0].conditions[0],
        "anneal()": hf.anneal(X, data.tau, alpha=0.1, n_iter=5),
        "policy_tree()": hf.policy_tree(X, data.tau, depth=1),
        "hf": hf,
        "datasets": hf.datasets,
        "simulate": hf.simulate,
    }
    found = {
        f"{owner}.{name}": _described(getattr(holder, name))
        for owner, holder in holders.items()
        for name in getattr(holder, "__all__", dir(holder))
        if not name.startswith("_")
    }
    found["Result.rule_sets"] = found["Result.options"] = {}  # their keys follow the call
    for kind in (hf.Condition, hf.Rule, hf.RuleSet):
        found[f"hf.{kind.__name__}"] = {"parameters": _parameters(kind)}
    found["evaluate()"] = _described(hf.evaluate(rule_set, data, **roles))
    found["compare()"] = _described(hf.compare(rule_set, "female = 1", data, **roles))
    for path in Path(folder).rglob("*.*"):
        table = pd.read_csv(path) if path.suffix == ".csv" else None
        found[f"file {path.relative_to(folder).as_posix()}"] = _described(table)
    for name, command in typer.main.get_command(app).commands.items():
        found[f"command {name}"] = {
            "parameters": {
                flag.opts[0]: [
                    flag.param_type_name.replace("argument", "POSITIONAL_ONLY"),
                    "" if flag.required else str(flag.default),
                ]
                for flag in command.params
            }
        }
    return found | _class_members()


def manual_words(root):
    """The words that a checkout's README, manual and vignettes set as code."""
    pages = [root / "README.md", root / "data" / "README.md"]
    pages += [*root.glob("docs/*.md"), *root.glob("vignettes/*.md")]
    for_users = [page for page in pages if page.name != "architecture.md"]
    text = "\n".join(page.read_text(encoding="utf-8") for page in for_users)
    code = re.findall(r"(?s:```.*?```)|`[^`]+`|(?m:^    .*)", text)
    return set(re.findall(r"\w+", " ".join(code).replace("--", " ").replace("-", "_")))


def against_the_manual(released, words):
    """What the manual does not show of the `released` interface, and the members that it shows
    beyond that.

    The manual speaks of all the files in a folder, of `datasets.load_*` and of the flags at once.
    """

    def is_shown(name):
        return name.removesuffix("()").rpartition(".")[2] in words

    unshown = {}
    for name, described in released.items():
        if name.startswith("command "):
            continue
        if not (name.startswith(("file ", "datasets.load_")) or is_shown(name)):
            unshown[name] = "all"
        elif parts := [part for some in described.values() for part in some if part not in words]:
            unshown[name] = parts
    members = _class_members().items()
    also = {name: described for name, described in members if name not in released}
    return {"unshown": unshown, "also": {name: also[name] for name in also if is_shown(name)}}


def _print_interface():
    small = {"n_trees": 40, "effort": 0.02, "tree_depths": (2,), "stability": 2, "repeats": 2}
    roles = {"outcome": "Y", "treatment": "W", "covariates": ["age", "region"]}
    result = hf.analyze(hf.simulate.trial(), **roles, **small)
    with tempfile.TemporaryDirectory() as folder:
        result.save(folder)
        entries = sorted(describe(result, folder).items())
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries) + "\n}")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        released = json.loads(Path(sys.argv[1]).read_text())
        print(json.dumps(against_the_manual(released, manual_words(Path.cwd()))))
    else:
        _print_interface()
