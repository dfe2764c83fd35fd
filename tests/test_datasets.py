"""Loading the real experiments, with no network."""

import hashlib

import pooch
import pytest

import hte_frontier as hf
from hte_frontier import datasets


def test_legislators_has_its_published_effects():
    table = hf.evaluate(
        ["everyone", "leg_black = 1"],
        datasets.load_legislators(),
        outcome="responded",
        treatment="treat_out",
    )
    assert table.estimate.tolist() == pytest.approx([-0.266, -0.146], abs=5e-4)


@pytest.mark.parametrize(
    ("name", "load", "rows"),
    [
        ("jobcorps_cate.csv", datasets.load_job_corps, 7830),
        ("JC.RData", datasets.load_job_corps_full, 9240),
        ("hillstrom.csv", datasets.load_hillstrom, 64000),
        ("jtpa.dta", datasets.load_jtpa, 5102),
        ("pension.rda", datasets.load_pension, 9915),
        ("schoolrct.rda", datasets.load_school_trial, 17299),
        ("welfare.rda", datasets.load_welfare, 36501),
    ],
)
def test_the_pinned_files(data_file, name, load, rows):
    data_file(name)
    data = load()
    assert len(data) == rows and not (data.select_dtypes("number") == -999).any(axis=None)


def test_a_download_is_checked_cached_and_explained_when_it_fails(monkeypatch, tmp_path):
    content, asked = b"a,b\n1,2\n", []
    source = datasets._PinnedFile(
        "some/repo", "abc", "data/x.csv", hashlib.sha256(content).hexdigest()
    )

    def download(self, url, output_file, _):
        asked.append(url)
        if "gone" in url:
            raise OSError("no network")
        with open(output_file, "wb") as file:
            file.write(content)

    monkeypatch.delenv("HTE_FRONTIER_DATA", raising=False)
    monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path)
    monkeypatch.setattr(pooch.HTTPDownloader, "__call__", download)
    assert datasets._load(source).b[0] == datasets._load(source).b[0] == 2
    assert asked == ["https://raw.githubusercontent.com/some/repo/abc/data/x.csv"]
    for broken in (
        source._replace(path="gone.csv"),
        source._replace(path="y.csv", sha256="0" * 64),
    ):
        with pytest.raises(hf.BackendError, match="HTE_FRONTIER_DATA"):
            datasets._load(broken)
    monkeypatch.setenv("HTE_FRONTIER_DATA", str(tmp_path))
    with pytest.raises(hf.InputError, match="not the pinned file"):
        datasets._load(source._replace(sha256="0" * 64))
