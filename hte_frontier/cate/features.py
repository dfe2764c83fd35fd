"""Covariates as the numeric matrices that forests and regressions take."""

from __future__ import annotations

import numpy as np

from ..errors import InputError, warn
from ..rules.cells import Columns

_DUMMIES = 100  # for one column
_LARGEST = 1e100


class Encoder:
    """Learns on training rows how to encode any rows with the same columns and types.

    Numbers, dates and ordered categories stay one column; other categories become dummies.
    """

    def __init__(self, training: Columns, *, drop_first: bool = False) -> None:
        """`drop_first` leaves out one level of each category, as plain regressions need."""
        self._levels: dict[str, list[float | str]] = {}
        for name, cells in training.cells.items():
            if cells.kind == "category" and not cells.ordered:
                used, counts = np.unique(cells.values[~np.isnan(cells.values)], return_counts=True)
                if len(used) > _DUMMIES:
                    warn(
                        f"Column {name!r} has {len(used):,} levels; the models have dummies for "
                        f"the {_DUMMIES} most frequent only."
                    )
                common = np.sort(used[np.argsort(-counts, kind="stable")[:_DUMMIES]])
                skip = len(used) == 2 or (drop_first and len(used) > 1)
                self._levels[name] = [cells.levels[int(i)] for i in common[int(skip) :]]
        self._names = list(training.cells)
        columns = self.with_missing(training).T
        finite = [column[np.isfinite(column)] for column in columns]
        self._low, self._middle, self._high = np.array(
            [np.quantile(values, [0, 0.5, 1]) if len(values) else np.zeros(3) for values in finite]
        ).T
        if max(self._high.max(), -self._low.min()) > _LARGEST:
            raise InputError(
                f"A covariate has values beyond {_LARGEST:g}, too large to model. Rescale it or, "
                "if they stand for missing values, declare them with --na-values."
            )
        self._flagged = np.isnan(columns).any(axis=1)

    @property
    def owners(self) -> list[str]:
        """The column that each feature of `complete` comes from."""
        own = [n for n in self._names for _ in range(max(len(self._levels.get(n, ())), 1))]
        return own + [name for name, flagged in zip(own, self._flagged, strict=True) if flagged]

    def with_missing(self, covariates: Columns) -> np.ndarray:
        """(rows, features), with NaN for a missing cell."""
        columns = []
        for name in self._names:
            cells = covariates.cells[name]
            if name not in self._levels:
                columns.append(cells.values)
                continue
            position = {level: index for index, level in enumerate(cells.levels)}
            dummies = [cells.values == position.get(level, -1) for level in self._levels[name]]
            # One dummy carries the column's missing cells, so that they are flagged once.
            first = np.where(np.isnan(cells.values), np.nan, dummies[0] if dummies else 0.0)
            columns += [first, *dummies[1:]]
        return np.column_stack(columns).astype(float, copy=False)

    def complete(self, covariates: Columns) -> np.ndarray:
        """Missing cells take the training median, and a 0/1 column after the others marks them.

        Values are held within the training rows' finite range, which moves no tree's split.
        """
        matrix = self.with_missing(covariates)
        missing = np.isnan(matrix)
        filled = np.where(missing, self._middle, matrix.clip(self._low, self._high))
        return np.hstack([filled, missing[:, self._flagged]]) if self._flagged.any() else filled


def as_ranks(training: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's place among its column's distinct training values.

    econml holds features as 4-byte floats and never splits values within 1e-7 of each other, so a
    covariate in a tiny unit, or far from zero, would be lost on it.
    """
    own, others = np.empty_like(training), np.empty_like(new)
    for j, column in enumerate(training.T):
        distinct, own[:, j] = np.unique(column, return_inverse=True)
        unit = np.abs(distinct).max() or 1.0
        others[:, j] = np.interp(new[:, j] / unit, distinct / unit, np.arange(len(distinct)))
    return own, others
