"""Real studies. data/README.md credits their makers.

A file is downloaded once from a pinned commit and checked against its SHA-256. Where the
environment variable HTE_FRONTIER_DATA names a folder, it is read from there instead.
"""

from __future__ import annotations

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from .errors import BackendError, InputError

__all__ = [
    "JOB_CORPS_COVARIATES",
    "LEGISLATORS_COVARIATES",
    "PENSION_COVARIATES",
    "load_benefit_duration",
    "load_hillstrom",
    "load_job_corps",
    "load_job_corps_full",
    "load_jtpa",
    "load_legislators",
    "load_minimum_wage",
    "load_pension",
    "load_runoffs",
    "load_school_trial",
    "load_welfare",
]

JOB_CORPS_COVARIATES = [
    "AGE",
    "RACE_WHITE",
    "RACE_BLACK",
    "RACE_HISP",
    "NTV_ENG",
    "NTV_SP",
    "MARRIED_1",
    "HASCHLD",
    "HGC",
    "HS_D",
    "GED_D",
    "VOC_D",
    "OTH_DEG",
    "ANY_ED1",
    "YR_WORK1",
    "CURRJOB",
    "GOT_ANYW",
    "PERS_INC",
    "EVARRST1",
    "GUILTY2",
    "EVJAIL2",
    "WELF_KID",
]
LEGISLATORS_COVARIATES = [
    "leg_black",
    "leg_democrat",
    "leg_senator",
    "nonblacknonwhite",
    "south",
    "blackpercent",
    "urbanpercent",
    "medianhhincom",
    "totalpop",
    "statessquireindex",
]
PENSION_COVARIATES = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]


# Job Corps' covariates that the paper's conditions recode or leave out.
_RECODED = ("AGE", "HGC", "GED_D", "VOC_D", "OTH_DEG", "PERS_INC", "WELF_KID")


class _PinnedFile(NamedTuple):
    repository: str
    commit: str
    path: str
    sha256: str
    name: str = ""  # on disk, if not the last component of `path`


_JOB_CORPS = _PinnedFile(
    "albert-chiu/subgroup-rulesets",
    "79e978c13536fefe298034851517c93b748c28de",
    "subgroup_rulesets/data/jobcorps_cate.csv",
    "f8cff2a0c5090f16eff9412d4eed566c7f59824e7fc3ece624b867326b6cd890",
)
_JOB_CORPS_FULL = _PinnedFile(
    "cran/causalweight",
    "5dcd6d7b449480b5a893eab242f9259ca6862563",
    "data/JC.RData",
    "648193776d404c5f1a487722868bdcc4b58ae21e453ad4a066c409cfb8115e16",
)
_HILLSTROM = _PinnedFile(
    "W-Tran/uplift-modelling",
    "0b9b1787a33a0f67bd66dda6910b08fa67c1564d",
    "data/hillstrom/"
    "Kevin_Hillstrom_MineThatData_E-MailAnalytics_DataMiningChallenge_2008.03.20.csv",
    "27bab8c5d3669f26ec08ebb50a0a78317542f29501156f2e2af6781fab4cd7e2",
    "hillstrom.csv",
)
_JTPA = _PinnedFile(
    "bmelly/Stata",
    "ec56830ef9c84ce54411ad59c5ce94535847d9df",
    "jtpa.dta",
    "4e62617f386e41417fd18f4e68e57fc3103c1a591893d64472d473a37af435c6",
)
_PENSION = _PinnedFile(
    "cran/hdm",
    "82e5d709a5887ee593f720c27076fdc571940b13",
    "data/pension.rda",
    "5c279644a2cc19af43ad6e15d6f70eb7ec4868103855dc6dfbba5766a6e49970",
)
_SCHOOL_TRIAL = _PinnedFile(
    "grf-labs/grf",
    "5bee99b51471f76cb2d63acbc8a9b0ffec408ba0",
    "r-package/grf/data/schoolrct.rda",
    "afcba48d23032c2da4de3b44278c2d657ab3163cd65c4e6dfd9c55a3391174b5",
)
_WELFARE = _PinnedFile(
    "itamarcaspi/experimentdatar",
    "f71a9d072aabadf4da95e71baa757842a2d295c9",
    "data/welfare.rda",
    "565b73b7965731f07431f89ac00b1029f07661d505a92bdaefe574bc6baff192",
)
_MINIMUM_WAGE = _PinnedFile(
    "CausalAIBook/MetricsMLNotebooks",
    "bdf652a8cb18b4c85815330300e848ac8b7534c7",
    "data/minwage_data.csv",
    "d2a297af4de02bfaa991cdbcdc4fcdf860a0f56e3cf7647530c833c26ed782e5",
)
_RUNOFFS = _PinnedFile(
    "rdpackages/rdhte",
    "24a26620ab7706bdc01dbf5d531cb80362de763d",
    "R/rdhte_dataset.csv",
    "6db9e11f7cdc34e9b8934fa061dd00edc251d5b6c17bc303e57a46ae9a13ce7b",
)
_BENEFIT_DURATION = _PinnedFile(
    "cran/causalweight",
    "5dcd6d7b449480b5a893eab242f9259ca6862563",
    "data/ubduration.RData",
    "3a0e33b347d0690696ac9252fb5d0e9ddaa23a03441bb624e43a037e376e0488",
)


def load_job_corps(*, binary: bool = False) -> pd.DataFrame:
    """Load the paper's sample of the National Job Corps Study.

    Parameters
    ----------
    binary : bool, default False
        Whether the covariates are the 24 conditions behind the paper's published results.

    Returns
    -------
    pandas.DataFrame
        7,830 rows, with the treatment `treat` and the outcome `Y`, weekly earnings in year three.
        `cate` and `train` are the paper's ITEs, which saw all rows, and its split.
        `JOB_CORPS_COVARIATES` names the usual covariates.

    Examples
    --------
    >>> import hte_frontier as hf
    >>> data = hf.datasets.load_job_corps()
    >>> data["treat"].value_counts().sort_index().to_dict()
    {0: 3084, 1: 4746}
    """
    data = _load(_JOB_CORPS)
    if not binary:
        return data
    dummies = data[[c for c in JOB_CORPS_COVARIATES if c not in _RECODED]]
    quartiles = data.AGE.quantile([0.25, 0.5, 0.75])
    made = {f"INC_L{3 * bracket}": bracket >= data.PERS_INC for bracket in (1, 2, 3)}
    made |= {f"AGE_L{int(cut)}": cut > data.AGE for cut in quartiles}
    made["EDUC_ANYDEG"] = data[["HS_D", "GED_D", "VOC_D", "OTH_DEG"]].any(axis=1)
    made |= {"EDUC_LHS": data.HGC < 12, "EDUC_HS": data.HGC <= 12}
    parts = [
        dummies.where(dummies.isin([0, 1])),
        pd.DataFrame(made).astype(int),
        data[["cate", "Y", "treat", "train"]],
    ]
    return pd.concat(parts, axis=1)


def load_job_corps_full() -> pd.DataFrame:
    """Load Bodory and Huber's extract of the National Job Corps Study.

    Women were assigned to treatment more often, so use strata="female".

    Returns
    -------
    pandas.DataFrame
        9,240 rows, with the treatment `assignment` and the outcome `earny4`. Columns 2 to 29 are
        baseline covariates.

    Examples
    --------
    >>> import hte_frontier as hf
    >>> data = hf.datasets.load_job_corps_full()
    >>> data.groupby("female").assignment.mean().round(2).tolist()
    [0.57, 0.64]
    """
    return _load(_JOB_CORPS_FULL)


def load_hillstrom() -> pd.DataFrame:
    """Load Hillstrom's e-mail experiment, which has three arms.

    Returns
    -------
    pandas.DataFrame
        64,000 rows, with the arm in `segment` and the outcomes `visit`, `conversion` and `spend`.
        The first eight columns are baseline covariates.

    Examples
    --------
    >>> import hte_frontier as hf
    >>> data = hf.datasets.load_hillstrom()
    >>> data["segment"].value_counts().sort_index().to_dict()
    {'Mens E-Mail': 21307, 'No E-Mail': 21306, 'Womens E-Mail': 21387}
    """
    return _load(_HILLSTROM)


def load_jtpa() -> pd.DataFrame:
    """Load the experiment on job training under the Job Training Partnership Act (JTPA).

    Returns
    -------
    pandas.DataFrame
        5,102 rows, with the randomized offer `assignment` and the outcome `earnings`. The column
        `treatment` is take-up.

    Examples
    --------
    >>> import hte_frontier as hf
    >>> data = hf.datasets.load_jtpa()
    >>> data.groupby("assignment").treatment.mean().round(2).tolist()
    [0.01, 0.62]
    """
    return _load(_JTPA)


def load_pension() -> pd.DataFrame:
    """Load Chernozhukov and Hansen's (2004) households, of which some could join a 401(k) plan.

    Eligibility was not randomized, so use estimator="aipw".

    Returns
    -------
    pandas.DataFrame
        9,915 rows, with the treatment `e401` and the outcome `net_tfa`, net financial assets in
        dollars. `p401` is take-up, and `PENSION_COVARIATES` names the usual confounders.

    Examples
    --------
    >>> import hte_frontier as hf
    >>> data = hf.datasets.load_pension()
    >>> data["e401"].value_counts().sort_index().tolist()
    [6233, 3682]
    """
    return _load(_PENSION)


def load_school_trial() -> pd.DataFrame:
    """Load an experiment on financial education in Brazil, which was randomized by school.

    Returns
    -------
    pandas.DataFrame
        17,299 rows, with `treatment`, the cluster `school` and the outcome `outcome.test.score`.

    Examples
    --------
    >>> import hte_frontier as hf
    >>> data = hf.datasets.load_school_trial()
    >>> len(data), data.school.nunique()
    (17299, 851)
    """
    return _load(_SCHOOL_TRIAL)


def load_welfare() -> pd.DataFrame:
    """Load the General Social Survey's experiment on the wording of a question on welfare.

    Returns
    -------
    pandas.DataFrame
        36,501 rows, with the treatment `w` and the outcome `y`. The code -999 is read as missing.

    Examples
    --------
    >>> import hte_frontier as hf
    >>> data = hf.datasets.load_welfare()
    >>> data[["w", "y"]].shape
    (36501, 2)
    """
    return _load(_WELFARE, na_values=(-999,))


def load_minimum_wage() -> pd.DataFrame:
    """Load Callaway and Sant'Anna's (2021) panel of US counties, from 2001 to 2007.

    Returns
    -------
    pandas.DataFrame
        18,851 rows, one for each county `id` and `year`. The outcome `lemp` is the log of
        teenagers' employment. `treated` is 1 from the year `G` in which the state raised its
        minimum wage.

    Examples
    --------
    >>> import hte_frontier as hf
    >>> data = hf.datasets.load_minimum_wage()
    >>> data.id.nunique(), data.year.nunique()
    (2693, 7)
    """
    return _load(_MINIMUM_WAGE)


def load_runoffs() -> pd.DataFrame:
    """Load Granzier, Pons and Tricaud's (2023) two leading candidates in French first rounds.

    Returns
    -------
    pandas.DataFrame
        39,534 rows. The running variable `x` is the candidate's margin over the other, and the
        outcome `y` is 1 for running in the second round. `cluster_var` is the district.

    Examples
    --------
    >>> import hte_frontier as hf
    >>> data = hf.datasets.load_runoffs()
    >>> data.groupby(data.x >= 0).y.mean().round(2).tolist()
    [0.94, 1.0]
    """
    return _load(_RUNOFFS)


def load_benefit_duration() -> pd.DataFrame:
    """Load Lalive's (2008) unemployed Austrian women, whose benefits last longer from age 50.

    Returns
    -------
    pandas.DataFrame
        5,659 rows. The running variable `z` is age less 50, and the outcome `y` is the length of
        unemployment in weeks. The other columns are covariates.

    Examples
    --------
    >>> import hte_frontier as hf
    >>> data = hf.datasets.load_benefit_duration()
    >>> len(data), data.z.nunique()
    (5659, 96)
    """
    return _load(_BENEFIT_DURATION)


def load_legislators() -> pd.DataFrame:
    """Load Broockman's experiment with emails to legislators. It needs no download.

    Returns
    -------
    pandas.DataFrame
        A row for each legislator, with the treatment `treat_out` and the outcome `responded`.
        `LEGISLATORS_COVARIATES` names the covariates.

    Examples
    --------
    >>> import hte_frontier as hf
    >>> data = hf.datasets.load_legislators()
    >>> data.groupby("treat_out").responded.mean().round(2).tolist()
    [0.56, 0.29]
    """
    from causaldata import black_politicians

    return black_politicians.load_pandas().data


def _load(source: _PinnedFile, na_values: tuple[int, ...] = ()) -> pd.DataFrame:
    from .files.reading import read_table

    return read_table(_fetch(source), na_values=na_values, needed=())


def _fetch(source: _PinnedFile) -> Path:
    """The path of the checked file: in HTE_FRONTIER_DATA, or else in the cache of downloads."""
    name = source.name or Path(source.path).name
    url = f"https://raw.githubusercontent.com/{source.repository}/{source.commit}/{source.path}"
    folder = os.environ.get("HTE_FRONTIER_DATA")
    if folder:
        path = Path(folder, name)
        if not path.is_file() or hashlib.sha256(path.read_bytes()).hexdigest() != source.sha256:
            raise InputError(
                f"HTE_FRONTIER_DATA names {folder!r}, where {name} is absent or not the pinned "
                f"file. Save {url} there, or unset the variable."
            )
        return path
    import pooch

    try:
        cache = pooch.os_cache("hte-frontier")
        return Path(pooch.retrieve(url, f"sha256:{source.sha256}", fname=name, path=cache))
    except (OSError, ValueError) as error:  # requests' errors are OSErrors
        raise BackendError(
            f"Could not download {name} ({type(error).__name__}). Save {url} in a folder, and name "
            "that folder in the environment variable HTE_FRONTIER_DATA."
        ) from error
