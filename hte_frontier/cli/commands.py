"""The command line. Heavy libraries load inside the commands, so that --help is instant."""

from __future__ import annotations

import atexit
import gc
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import hte_frontier as hf

from ..base import progress
from ..base.catalogue import ANALYSIS, CUTOFF, PANEL, QUESTIONS, READING, ROLES
from ..base.scratch import tidying_before_a_stop
from ..errors import HTEFrontierError, InputError
from . import cluster, flags, terminal
from .flags import CHOICE, given, given_under, with_flags
from .preparing import named_columns, prepared, read_file

_OBJECTS_BETWEEN_COLLECTIONS = 500_000

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

File = Annotated[str, typer.Argument(metavar="FILE", help="A data file, or - for standard input.")]
_FILE_OR_FOLDER = "A data file, a folder of Parquet files, or - for standard input."
_AT_HOME: dict[str, Any] = {"callback": lambda path: path and path.expanduser()}  # cmd leaves ~
Folder = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.", **_AT_HOME)]
Outcome = Annotated[str | None, typer.Option(help=ROLES["outcome"].help)]
Treatment = Annotated[str | None, typer.Option(help=ROLES["treatment"].help)]
Covariates = Annotated[list[str], typer.Option(help=ROLES["covariates"].help)]
_DESIGNS = {"Panels and cutoffs": PANEL | CUTOFF}
# Each command's flags, by their heading in --help.
_RUN = ANALYSIS | {
    "Further questions": ANALYSIS["Further questions"] | flags.ARMS,
    "Refits": ANALYSIS["Refits"] | flags.CLUSTER,
}
_SEARCH = {heading: ANALYSIS[heading] for heading in ("Columns", "Rule sets", "Search", "Running")}
_SCAN = {
    "Design": ANALYSIS["Design"],
    "Columns": ANALYSIS["Columns"],
    "Rule sets": ANALYSIS["Rule sets"],
    "Running": ANALYSIS["Running"] | flags.FOLDER_CLUSTER,
    "The effect": ANALYSIS["The effect"],
    "For a paper": ANALYSIS["For a paper"],
    "Further questions": {name: QUESTIONS[name] for name in ("takeup", "other_outcomes")},
    "Tests": {name: ANALYSIS["Tests"][name] for name in ("estimator", "level")},
}


def _show_version(asked: bool) -> None:
    if asked:
        print(f"hte-frontier {hf.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Find short rule sets for subgroups with strong treatment effects, and test them honestly."""


@app.command()
def demo(
    study: Annotated[str, typer.Argument(help="legislators or job-corps.")] = "legislators",
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: out/STUDY.", **_AT_HOME)
    ] = None,
) -> None:
    """Analyze a real experiment. job-corps downloads its data once."""
    from ..base.validation import one_of
    from ..results.folder import check_output
    from .demos import DEMOS

    question, load, keywords = DEMOS[one_of("The demo", study, DEMOS)]
    out = out or Path("out", study)
    check_output(out, "run")
    progress.say(f"{question}\n")
    _finish(hf.analyze(load(), **keywords), out)


@app.command()
@with_flags(**_RUN, **_DESIGNS, Reading=READING, Output=flags.OUTPUT)
def run(
    file: File,
    *,
    outcome: Outcome = None,
    treatment: Treatment = None,
    covariates: Covariates,
    out: Folder,
    **values: Any,
) -> None:
    """Scan all rows; then split, fit a forest, search, and test on held-out rows."""
    options = given_under(values, ANALYSIS)
    kind = "arms" if values["all_arms"] else "run"
    with cluster.for_refits(values["scheduler"], options):
        data, options = prepared(
            kind,
            file,
            outcome=outcome,
            treatment=treatment,
            covariates=covariates,
            options=options,
            values=values,
            out=out,
        )
        analyze: Any = hf.analyze_arms if values["all_arms"] else hf.analyze
        result = analyze(data, **{"control": None} | options)
    _finish(result, out, full=bool(values["full"]))


@app.command()
@with_flags(**_SCAN, **_DESIGNS, Reading=READING, Output=flags.OUTPUT)
def scan(
    file: Annotated[str, typer.Argument(metavar="FILE", help=_FILE_OR_FOLDER)],
    *,
    outcome: Outcome = None,
    treatment: Treatment = None,
    covariates: Covariates,
    out: Folder,
    **values: Any,
) -> None:
    """Test on all rows whether the effect varies, and for whom. No forest is fitted."""
    options = given_under(values, _SCAN)
    options.pop("scheduler", None)
    with cluster.for_folder(values["scheduler"], file):
        data, options = prepared(
            "scan",
            file,
            outcome=outcome,
            treatment=treatment,
            covariates=covariates,
            options=options,
            values=values,
            out=out,
        )
        found = hf.scan(data, **options)
    _finish(found, out, full=bool(values["full"]))


@app.command()
@with_flags(**_SEARCH, Reading=READING)
def search(
    file: File,
    ite: Annotated[str, typer.Option(help="The column of individual effects.")],
    out: Folder,
    covariates: Annotated[
        list[str] | None, typer.Option(help="Default: all other columns.")
    ] = None,
    **values: Any,
) -> None:
    """Find the frontier for effects computed elsewhere. Nothing is tested."""
    from ..base.frames import match_columns
    from ..base.options import SearchOptions, pick
    from ..results.folder import check_output

    options = given_under(values, _SEARCH)
    names = flags.split(covariates or ["*"])
    pick(SearchOptions, options)
    check_output(out, "search")
    others = [ite, *named_columns(options)]
    data = read_file(file, values, [*names, *others])
    others = match_columns(data, others, "column")
    chosen = match_columns(data, names, "covariate", skip=others[:1])
    # A column read only for --fair-to is no covariate.
    not_chosen = [column for column in others if column not in chosen]
    options["forbid"] = [*options.get("forbid", []), *not_chosen] or None
    _finish(hf.find_frontier(data[list(dict.fromkeys(chosen + others))], ite, **options), out)


@app.command()
@with_flags(Choice=CHOICE, Reading=READING)
def apply(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="What run, scan or search wrote.")],
    file: File,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="A .csv, .tsv, .dta or .parquet file.", **_AT_HOME)
    ],
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace --out if it exists.")
    ] = False,
    **values: Any,
) -> None:
    """Copy new rows with a 0/1 column for each saved rule set or the one chosen, or with an arm."""
    from ..results.saved import read_saved
    from . import applying

    applying.check_target(out, file, overwrite)
    saved = read_saved(folder)
    chosen = applying.chosen_rules(saved, given(values, CHOICE))
    reading = applying.reading_as_saved(saved, chosen, given(values, READING))
    applying.mention_subset(saved)
    print(applying.write_marked(file, reading, chosen, out))


@app.command()
@with_flags(Choice=CHOICE)
def export(
    to: Annotated[str, typer.Option(help="pandas, r, stata or sql.")],
    folder: Annotated[
        Path | None, typer.Argument(metavar="DIR", help="Not needed with --rule.")
    ] = None,
    **values: Any,
) -> None:
    """Print the selected rule set, a finding, an assignment or the one chosen, as an expression."""
    from ..results.saved import read_saved
    from . import applying

    if folder is None and values["rule"] is None:
        raise InputError("Give the folder that run, scan or search wrote, or --rule.")
    saved = None if folder is None else read_saved(folder)
    chosen = applying.chosen_rules(saved, given(values, CHOICE))
    first = next(iter(chosen))
    if first not in ("selected", "finding", "assignment"):
        raise InputError("A search selects no rule set. Choose one, as with --min-share 0.25.")
    applying.mention_subset(saved)
    print(chosen[first].export(to))


@app.command()
def doctor() -> None:
    """Report on R, rpy2, grf and policytree, with the command for whatever is missing."""
    from r_bridge import diagnose

    findings = diagnose()
    print(f"{'hte-frontier':14}{hf.__version__} (Python {sys.version.split()[0]})")
    for finding in findings:
        print(f"{finding.name:14}{' '.join(filter(None, [finding.version, finding.problem]))}")
        if finding.remedy:
            print(f"{'':14}To fix: {finding.remedy}")
    if any(finding.problem for finding in findings):
        print("\nOnly --cate grf and --tree-solver policytree or hybrid need these.")


def _finish(result: Any, out: Path, *, full: bool = False) -> None:
    progress.say("")
    try:
        print(result.summary(full=True) if full else result, flush=True)
    finally:  # even if no one is reading, as behind `| head`
        progress.say("")
        result.save(out)
    start = out / "report.html" if (out / "report.html").exists() else out / "frontier.csv"
    progress.say(f"Wrote {out}. Open {start}.")


def main() -> None:
    """A user's mistake exits with status 2 and a message, without a traceback."""
    # Python would search the libraries' objects for garbage hundreds of times as they load, and
    # once more as it exits. That costs about a second.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    with tidying_before_a_stop(), terminal.attached() as display:
        try:
            # On Windows Typer would expand --covariates "base*" against the folder's files.
            app(prog_name="hte-frontier", windows_expand_args=False)
        except HTEFrontierError as error:
            display.say(f"Error: {error}")
            sys.exit(2)
        except MemoryError:
            display.say("Error: out of memory. Use fewer rows or covariates, or a lower --n-cuts.")
            sys.exit(1)
        except Exception as error:
            if os.environ.get("HTE_FRONTIER_TRACEBACK"):
                raise
            display.say(
                f"Error: hte-frontier failed unexpectedly ({type(error).__name__}: {error}). This "
                "is a fault of ours. To report it, run again with HTE_FRONTIER_TRACEBACK=1."
            )
            sys.exit(1)
