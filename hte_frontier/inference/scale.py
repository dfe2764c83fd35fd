"""Whether a difference between two groups' effects comes from measuring effects as differences.

If treatment multiplies everyone's outcome by one ratio, its effect is the ratio less one, times the
control mean. A group with a higher control mean then has a larger effect, with no other cause
(Knol and VanderWeele 2012).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .estimate import Estimate

# Of the gap between the effects. The gap was chosen for being large, so even where one ratio is the
# whole truth it accounts for only a part.
_LEAST_EXPLAINED = 1 / 3
_FEW_NEGATIVE = 0.01  # of the outcomes, such as refunds among sales, leave a ratio its meaning


class Scale(NamedTuple):
    """Each pair is for the group and the rest. `ratios` are of the treated mean to the control
    mean, and NaN where outcomes can well be negative. With `of_zeros` they are for the chance
    of a 0."""

    control_means: tuple[float, float]
    ratios: tuple[float, float]
    one_ratio_explains: bool = False
    of_zeros: bool = False


def scale_of(
    control_means: tuple[float, float],
    influences: tuple[np.ndarray, np.ndarray],
    effects: tuple[Estimate, Estimate],
    share: float,
    outcomes: np.ndarray,
    critical: float,
) -> Scale:
    """Each pair is the group's and the rest's. `influences` are those of the control means.

    One ratio explains the groups' difference if it accounts for a good part of the gap, and the two
    ratios do not differ by `critical` standard errors. The test is of effect x other's control mean
    less the same the other way round, by the delta method, which is stable where a control mean is
    small.
    """
    if np.mean(outcomes < 0) > _FEW_NEGATIVE:
        return Scale(control_means, (np.nan, np.nan))
    assert effects[0].influence is not None and effects[1].influence is not None
    of_group = effects[0].influence
    of_rest = effects[1].influence
    means = np.array(control_means)
    values = np.array([effect.value for effect in effects])
    shares = np.array([share, 1 - share])
    through_means = values[0] * influences[1] - values[1] * influences[0]

    def on_scale(bases: np.ndarray, of_zeros: bool) -> Scale:
        sign = -1 if of_zeros else 1
        influence = bases[1] * of_group - bases[0] * of_rest + sign * through_means
        gap = values[0] * bases[1] - values[1] * bases[0]
        differ = abs(gap) > critical * np.linalg.norm(influence)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(bases > 0, np.maximum(1 + sign * values / bases, 0), np.nan)
            predicted = (shares @ values) / (shares @ bases) * (bases[0] - bases[1])
            # A side whose control mean is 0 has no ratio to share.
            explains = (
                bases.min() > 0
                and not differ
                and predicted / (values[0] - values[1]) >= _LEAST_EXPLAINED
            )
        return Scale(control_means, tuple(ratios.tolist()), bool(explains), of_zeros)

    usual = on_scale(means, of_zeros=False)
    if usual.one_ratio_explains or not np.isin(outcomes, (0, 1)).all():
        return usual
    # Survival is coded 1 as often as death is, and the ratio may hold for the risk of a 0.
    flipped = on_scale(1 - means, of_zeros=True)
    return flipped if flipped.one_ratio_explains else usual
