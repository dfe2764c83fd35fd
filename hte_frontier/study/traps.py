"""Signs that a study's design is not the one declared. They choose nothing, and only warn."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..errors import warn
from ..rules.cells import Columns, read_cells
from .covariates import ID_NAME
from .sample import Sample

_ROWS = 200_000  # enough to see repeats
_LEAST_SETS = 10  # of repeated rows
_SURE = 5.0  # standard errors


def check_weights(sample: Sample) -> None:
    """Warn of weights that seem to be counts of people, or to repeat the propensity."""
    weights = sample.weights
    if weights is None or np.ptp(weights) == 0:
        return
    sizes = np.unique(weights)
    # Rows can only stand for several people if outcomes repeat; most counts also run from 1 up.
    countable = len(np.unique(sample.outcome)) <= 20 or sizes[0] == 1
    if countable and len(sizes) > 2 and (sizes == np.round(sizes)).all():
        warn(
            "The weights are whole numbers and look like counts. weights are sampling weights: "
            "each row is one observation, however large its weight. If a row stands for that many "
            "people, give the column as frequency_weights, or the standard errors are too large."
        )
    inverse = np.log(sample.inverse_chances)
    if sample.unequal and np.ptp(inverse) and np.corrcoef(np.log(weights), inverse)[0, 1] > 0.99:
        warn(
            "The weights are the inverse of the propensity, so with both the chance of treatment "
            "is corrected for twice. Drop one of them."
        )


def check_repeats(sample: Sample, covariates: Columns, raw: pd.DataFrame) -> None:
    """Warn if rows that look like one person, or one place, also share an arm beyond chance."""
    if sample.cluster is not None:
        return
    treated = sample.treated[:_ROWS]
    cells = {name: own.values[:_ROWS] for name, own in covariates.cells.items()}
    ids = [name for name in raw.columns if ID_NAME.search(name) and name not in cells]
    sharing = {f"a value of {name!r}": read_cells(raw[name].iloc[:_ROWS]).values for name in ids}
    sharing |= {f"a value of {name!r}": cells[name] for name in cells if ID_NAME.search(name)}
    if cells:
        sharing["all their covariates"] = pd.util.hash_pandas_object(
            pd.DataFrame(cells), index=False
        ).to_numpy(float)
    sharing |= {f"a value of {name!r}": values for name, values in cells.items()}
    for what, values in sharing.items():
        if _share_arms(values, treated, sample.propensity[:_ROWS]):
            warn(
                f"Rows that share {what} also share their arm, as the waves of a panel or the "
                "members of a cluster do. Taken as independent, they give false findings. Name the "
                "person's or the cluster's column in cluster (--cluster)."
            )
            return


def _share_arms(values: np.ndarray, treated: np.ndarray, chance: np.ndarray) -> bool:
    """Whether nearly all sets of rows with one value hold one arm, far beyond chance."""
    known = ~np.isnan(values)
    label, treated, chance = pd.factorize(values[known])[0], treated[known], chance[known]
    sizes, count = np.bincount(label), np.bincount(label, treated)
    several = sizes > 1
    if several.sum() < _LEAST_SETS:
        return False
    alike = np.sum(((count == 0) | (count == sizes))[several])
    by_chance = np.exp([np.bincount(label, np.log(p))[several] for p in (chance, 1 - chance)]).sum(
        axis=0
    )
    excess, room = alike - by_chance.sum(), several.sum() - by_chance.sum()
    return bool(excess > max(0.7 * room, _SURE * np.sqrt(np.sum(by_chance * (1 - by_chance)))))
