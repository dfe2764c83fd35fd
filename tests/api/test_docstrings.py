"""Every public docstring is complete, in numpydoc form, and its example runs as written."""

import ast
import doctest
import inspect
import re

import pytest

import hte_frontier as hf
from hte_frontier.base.catalogue import OPTIONS, documented

PUBLIC = {
    name: getattr(module, name)
    for module in (hf, hf.datasets, hf.simulate)
    for name in module.__all__
}
FUNCTIONS = {name: value for name, value in PUBLIC.items() if inspect.isfunction(value)}
CLASSES = {
    name: value
    for name, value in PUBLIC.items()
    if inspect.isclass(value) and not issubclass(value, Exception)
}
DOWNLOADS = {
    "load_benefit_duration": "ubduration.RData",
    "load_minimum_wage": "minwage_data.csv",
    "load_runoffs": "rdhte_dataset.csv",
    "load_hillstrom": "hillstrom.csv",
    "load_job_corps": "jobcorps_cate.csv",
    "load_job_corps_full": "JC.RData",
    "load_jtpa": "jtpa.dta",
    "load_pension": "pension.rda",
    "load_school_trial": "schoolrct.rda",
    "load_welfare": "welfare.rda",
}


def arguments(function):
    return [name for name in inspect.signature(function).parameters if name != "self"]


METHODS = {
    f"{owner}.{name}": method
    for owner, kind in CLASSES.items()
    for name, method in inspect.getmembers(kind, inspect.isroutine)
    if not name.startswith("_") and arguments(method)
}


def sections(value):
    _, *split = re.split(r"(?m)^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(value))
    return dict(zip(split[::2], split[1::2], strict=True))


def described(value):
    """The names under Parameters that have a description below them."""
    heads = re.findall(r"(?m)^(\S.*)\n {4}\S", sections(value).get("Parameters", ""))
    return [name.lstrip("*") for head in heads for name in head.split(" : ")[0].split(", ")]


@pytest.mark.parametrize("name", FUNCTIONS | METHODS)
def test_a_docstring_has_every_argument_and_what_is_returned(name):
    function = (FUNCTIONS | METHODS)[name]
    assert described(function) == arguments(function)
    if inspect.signature(function).return_annotation != "None":
        assert re.match(r"\S.*\n {4}\S", sections(function).get("Returns", ""))


@pytest.mark.parametrize(
    "name", ["Assignment", "Condition", "Discontinuity", "Panel", "Rule", "RuleSet"]
)
def test_a_class_that_users_build_describes_its_fields(name):
    assert described(CLASSES[name]) == arguments(CLASSES[name])


@pytest.mark.parametrize("name", FUNCTIONS | METHODS)
def test_a_default_in_a_docstring_is_the_signatures(name):
    function = (FUNCTIONS | METHODS)[name]
    stated = re.findall(r"(?m)^(\w+) : .*, default (.+)$", sections(function).get("Parameters", ""))
    for argument, default in stated:
        assert ast.literal_eval(default) == inspect.signature(function).parameters[argument].default


@pytest.mark.parametrize("name", FUNCTIONS | CLASSES)
def test_the_example_runs_and_prints_what_it_shows(name, data_file):
    text = sections(PUBLIC[name]).get("Examples", "")
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    assert any(step.want for step in example.examples), "it has no example that shows a result"
    if name.startswith("load_") and name != "load_legislators":
        data_file(DOWNLOADS[name])
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(example, out=report.append).failed, "".join(report)


def test_options_join_the_parameters_and_leave_the_later_sections_alone():
    @documented
    def function(data, *, level: "float" = 0.9, seed=0):
        """A summary.

        Parameters
        ----------
        data : frame
            The rows.
        seed : int
            Unused.

        Returns
        -------
        float
            A number.
        """

    assert described(function) == ["data", "level", "seed"]
    assert f"level : float, default 0.9\n    {OPTIONS['level'].help}\n" in function.__doc__
    assert OPTIONS["seed"].help not in function.__doc__
    assert sections(function)["Returns"] == "float\n    A number."
