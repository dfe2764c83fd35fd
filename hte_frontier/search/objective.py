"""Ways to fold a group's share and its effect, both on [0, 1], into one number to maximize."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Objective = Callable[[np.ndarray, np.ndarray], np.ndarray]


def multiplicative(alpha: float) -> Objective:
    """The objective F of Chiu (2025): share^alpha x effect."""
    return lambda share, effect: share**alpha * effect


def linear(alpha: float) -> Objective:
    """A weighted mean, with odds of alpha on the share. It reaches only the frontier's hull."""
    return lambda share, effect: (alpha * share + effect) / (1 + alpha)


def chebyshev(share_aim: float, effect_aim: float, ideal: float) -> Objective:
    """The larger shortfall from (1, ideal), weighted so that the corner points at the aim.

    This is the augmented Chebyshev scalarization of Steuer and Choo (1983). Its contours have a
    corner, so it can reach Pareto points inside the convex hull too. The sum of the shortfalls
    breaks ties in favour of undominated points, with a weight too small to move the corner much.
    """
    # The floors keep the weights finite where the aim is the ideal.
    share_weight = 1 / max(1 - share_aim, 1e-3)
    effect_weight = 1 / max(ideal - effect_aim, 1e-9)

    def objective(share: np.ndarray, effect: np.ndarray) -> np.ndarray:
        in_share = share_weight * (1 - share)
        in_effect = effect_weight * (ideal - effect)
        return -np.maximum(in_share, in_effect) - 1e-3 * (in_share + in_effect)

    return objective


def with_floor(objective: Objective, floor: float) -> Objective:
    """A support constraint: groups below the floor score under zero, less so as they near it."""
    if floor <= 0:
        return objective
    least = floor * (1 - 1e-12)
    return lambda share, effect: np.where(
        share >= least, objective(share, effect), share / floor - 1.0
    )


OBJECTIVES = {"multiplicative": multiplicative, "linear": linear}


def evaluate(objective: Objective, pairs: np.ndarray, whole: complex) -> np.ndarray:
    """The objective of each pair; minus infinity for a group with no one in it."""
    weight = np.maximum(pairs.real, 1.0)
    return np.where(pairs.real > 0, objective(weight / whole.real, pairs.imag / weight), -np.inf)
