"""Savings for tests that are about neither figures nor the quality of a default fit."""

import io
from functools import cache, partial
from pathlib import Path

import hte_frontier as hf


def blank_images(patch):
    """Figures are still built, but neither laid out nor turned into files."""
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    from hte_frontier.results.report import figures

    patch(ConstrainedLayoutEngine, "execute", lambda self, figure: None)
    patch(figures, "legend", lambda ax: None)
    patch(Figure, "savefig", lambda self, target, format=None, **_: _touch(target, format))


def _touch(target, form):
    if isinstance(target, Path):
        target.touch()
    elif form == "pdf":  # LaTeX cannot include an empty file
        target.write(_empty_page())


@cache
def _empty_page():
    from matplotlib.backends.backend_pdf import FigureCanvasPdf
    from matplotlib.figure import Figure

    FigureCanvasPdf(Figure((1, 1))).print_pdf(page := io.BytesIO())
    return page.getvalue()


def short_search(patch):
    from hte_frontier.baselines import trees
    from hte_frontier.search import frontier, strategy

    patch(trees, "_SWEPT_COSTS", dict.fromkeys(trees._SWEPT_COSTS, 3))
    patch(trees, "_BASELINE_WORK", trees._BASELINE_WORK | {"builtin": 2e9})
    patch(strategy, "_WORK", strategy._WORK / 30)
    patch(frontier, "N_ITER", frontier.N_ITER // 10)
    patch(hf, "anneal", partial(hf.anneal, n_iter=60))


def small_forest(patch):
    """These runs follow the manual word for word, so no option can shorten their forests."""
    from hte_frontier.forests import econml_forest, grf_forest

    for name in ("_FEWEST_TREES", "_MOST_TREES", "_PILOT_TREES"):
        patch(econml_forest, name, 20)
    patch(econml_forest, "_MOST_ROWS_A_TREE", 1000)
    patch(econml_forest, "_LEAVES", (5,))
    patch(grf_forest, "_TREES", 100)


def all_savings(patch):
    for saving in (blank_images, short_search, small_forest):
        saving(patch)
