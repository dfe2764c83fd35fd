"""Trees that grow beside the search are those that would have grown after it."""

import threading

import pandas as pd

import hte_frontier as hf
from hte_frontier.baselines import trees


def test_trees_and_their_warnings_are_the_same_in_a_thread_of_their_own(trial, monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    monkeypatch.setitem(trees._BASELINE_WORK, "builtin", 1e4)
    threads, baselines = [], trees.Grower.baselines

    def watched(*given):
        threads.append(threading.current_thread())
        return baselines(*given)

    monkeypatch.setattr(trees.Grower, "baselines", watched)
    roles = {"outcome": "Y", "treatment": "W", "covariates": ["age", "region", "has_child"]}
    lean = {"cate": "lightgbm", "n_trees": 16, "effort": 0.01, "scan": False, "stability": 2}
    beside, after = (hf.analyze(trial[:910], **roles, **lean, n_jobs=n) for n in (None, 1))
    assert [thread is threading.main_thread() for thread in threads] == [False, True]
    pd.testing.assert_frame_equal(beside.trees, after.trees)
    pd.testing.assert_frame_equal(beside._record.gains, after._record.gains)
    assert beside.warnings == after.warnings
    assert any("too wide for an exact tree" in warning for warning in beside.warnings)
