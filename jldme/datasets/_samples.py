"""Contaminated samples and mixtures."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jldme._inputs import checks
from jldme.datasets._attacks import ATTACKS, Adversary, Attack

LAWS = ("gaussian", "student", "skewed", "radial")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Sample:
    """Data with known inliers.

    Attributes:
        X: `(n, d)` in float32.
        alpha: A lower bound on the fraction of inliers.
        inlier: `(n,)`, their mask.
        mean: Their empirical mean.
        sigma: The root of the top eigenvalue of their empirical covariance.
    """

    X: np.ndarray
    alpha: float
    inlier: np.ndarray
    mean: np.ndarray
    sigma: float

    def error(self, means: Any) -> float:
        """The distance from the inliers' mean to the nearest of `means`, over sigma."""
        distances = np.linalg.norm(
            np.atleast_2d(np.asarray(means, np.float64)) - self.mean, axis=-1
        )
        return float(
            np.nan_to_num(distances, nan=np.inf, posinf=np.inf).min(initial=np.inf) / self.sigma
        )


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Mixture:
    """Data with known components.

    Attributes:
        X: `(n, d)` in float32.
        labels: `(n,)`; -1 for an outlier.
        means: `(components, d)` empirical means.
    """

    X: np.ndarray
    labels: np.ndarray
    means: np.ndarray


def _draw(rng: np.random.Generator, count: int, d: int, law: str) -> np.ndarray:
    if law not in LAWS:
        raise ValueError(f"law must be one of {LAWS}, not {law!r}.")
    if law == "skewed":
        return (rng.standard_exponential((count, d)) - 1) * np.arange(1, d + 1) ** -0.25
    rows = rng.standard_normal((count, d))
    if law == "student":
        rows *= np.sqrt(3 / rng.chisquare(5, (count, 1)))
    if law == "radial":
        rows *= rng.uniform(0.5, 1.4, (count, 1))
    return rows


def contaminated(
    seed: int,
    n: int,
    d: int,
    alpha: float,
    *,
    attack: str | Attack = "mixture",
    law: str = "gaussian",
) -> Sample:
    """`ceil(alpha n)` inliers and an adversary's rows, shuffled and moved to a random place.

    Args:
        seed: For NumPy's generator.
        n: The number of rows.
        d: The number of columns.
        alpha: The honest fraction.
        attack: A name in `ATTACKS`, or a function `(rng, inliers, count, alpha)` that returns
            `count` rows. The inliers that it sees have mean 0 and scale 1.
        law: A name in `LAWS`: Gaussian; Student's t with five degrees of freedom; exponential
            coordinates of falling scale; or Gaussian with lengths that vary threefold.

    Returns:
        A `Sample`, with `X` of shape `(n, d)`.

    Example:
        >>> int(jldme.datasets.contaminated(0, n=100, d=3, alpha=0.2, attack="fog").inlier.sum())
        20
    """
    n, d = checks.as_static_count(n, "n"), checks.as_static_count(d, "d")
    alpha = checks.as_alpha(alpha, None)[1]
    if not callable(attack) and attack not in ATTACKS:
        raise ValueError(f"attack must be a function or one of {ATTACKS}, not {attack!r}.")
    rng, honest = np.random.default_rng(seed), math.ceil(alpha * n - 1e-9)
    rows = _draw(rng, honest, d, law)
    if honest < n:
        arguments = rng, rows, n - honest, alpha
        rows = np.vstack(
            [
                rows,
                attack(*arguments)
                if callable(attack)
                else getattr(Adversary(*arguments), attack)(),
            ]
        )
    order = rng.permutation(n)
    X, inlier = (rows + rng.normal(0, 20, d)).astype(np.float32)[order], order < honest
    inliers = X[inlier].astype(np.float64)
    mean = inliers.mean(0)
    sigma = float(np.linalg.norm(inliers - mean, 2)) / math.sqrt(honest)
    return Sample(X=X, alpha=alpha, inlier=inlier, mean=mean, sigma=sigma)


def mixture(
    seed: int,
    n: int,
    d: int,
    weights: Sequence[float],
    *,
    widths: float | Sequence[float] = 1.0,
    separation: float = 20.0,
    law: str = "gaussian",
) -> Mixture:
    """Components of known weights and widths, among outliers.

    Args:
        seed, n, d, law: As for `contaminated`.
        weights: One for each component. What they lack of 1 is outliers, uniform in a box about all.
        widths: The components' scales, or one for all.
        separation: The least distance between their centres.

    Returns:
        A `Mixture`, with `X` of shape `(n, d)`.

    Example:
        >>> np.bincount(jldme.datasets.mixture(0, n=100, d=3, weights=[0.6, 0.3]).labels + 1)
        array([10, 60, 30])
    """
    n, d = checks.as_static_count(n, "n"), checks.as_static_count(d, "d")
    counts = np.floor(np.asarray(weights, float) * n + 1e-9).astype(int)
    if counts.ndim != 1 or not counts.size or counts.min() < 1 or counts.sum() > n:
        raise ValueError(
            "weights must be a sequence with a sum of at most 1, each worth at least one row."
        )
    rng, k = np.random.default_rng(seed), len(counts)
    # Distinct points of a rotated grid are a step apart, in any dimension.
    axes = min(d, k)
    side = math.ceil(k ** (1 / axes)) + 1
    grid = (
        np.eye(k) / math.sqrt(2)
        if d >= k
        else np.transpose(np.unravel_index(np.arange(k), (side,) * axes))
    )
    centres = separation * grid @ np.linalg.qr(rng.standard_normal((d, axes)))[0].T
    labels = np.repeat(np.r_[np.arange(k), -1], np.r_[counts, n - counts.sum()])
    rows = centres[labels] + np.broadcast_to(widths, k)[labels, None] * _draw(rng, n, d, law)
    box = centres.min(0) - separation, centres.max(0) + separation
    rows[labels < 0] = rng.uniform(*box, (n - counts.sum(), d))
    order = rng.permutation(n)
    X, labels = rows[order].astype(np.float32), labels[order]
    return Mixture(
        X=X, labels=labels, means=np.stack([X[labels == j].mean(0, np.float64) for j in range(k)])
    )
