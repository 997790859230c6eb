"""Adversaries. Each sees the inliers, which have mean 0 and scale 1, and writes the other rows."""

import dataclasses
from collections.abc import Callable

import numpy as np


@dataclasses.dataclass(frozen=True)
class Adversary:
    """Writes `count` rows. Distances are multiples of `1 / sqrt(alpha)`."""

    rng: np.random.Generator
    inliers: np.ndarray
    count: int
    alpha: float

    @property
    def dim(self) -> int:
        return self.inliers.shape[1]

    def directions(self, count: float = 1) -> np.ndarray:
        vectors = self.rng.standard_normal((max(round(count), 1), self.dim))
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    def places(self, distance: float, count: float = 1) -> np.ndarray:
        return distance / np.sqrt(self.alpha) * self.directions(count)

    def around(self, centres: np.ndarray, width: float = 1.0) -> np.ndarray:
        """Equal Gaussian groups about the centres."""
        shape = self.count, self.dim
        return np.resize(centres, shape) + width * self.rng.standard_normal(shape)

    def disguised(self, rows: np.ndarray) -> np.ndarray:
        """The rows, stretched to the lengths of random inliers."""
        lengths = self.rng.choice(np.linalg.norm(self.inliers, axis=1), len(rows))
        return rows * (lengths / np.linalg.norm(rows, axis=1))[:, None]

    def mixture(self) -> np.ndarray:
        return self.around(self.places(12, 1 / self.alpha - 1))

    def close_mixture(self) -> np.ndarray:
        return self.around(self.places(3, 1 / self.alpha - 1))

    def fog(self) -> np.ndarray:
        return self.around(self.places(8), 4 / np.sqrt(self.alpha))

    def scatter(self) -> np.ndarray:
        rows = self.around(self.places(8) + self.places(4, 0.5 / self.alpha))
        lone = self.count // 3
        rows[:lone] = self.directions(lone)[:lone] * 10 ** self.rng.uniform(2.5, 6, (lone, 1))
        return rows

    def tight_decoys(self) -> np.ndarray:
        return self.around(self.places(10, (1 / self.alpha - 1) / 0.55), 0)

    def light_decoys(self) -> np.ndarray:
        return self.around(self.places(2.5, (1 / self.alpha - 1) / 0.42), 0)

    def crumbs(self) -> np.ndarray:
        return self.around(self.places(6) + self.places(24, 12 / self.alpha))

    def line(self) -> np.ndarray:
        return self.around(
            self.rng.uniform(0, 10 / self.alpha, (self.count, 1)) * self.directions()
        )

    def inner_shell(self) -> np.ndarray:
        centres = self.directions() + self.directions(4 / self.alpha)
        return self.around(np.sqrt(self.dim) / 2 * centres, 0.2)

    def echoes(self) -> np.ndarray:
        shifts = self.places(3, np.ceil(self.count / len(self.inliers)))
        return np.concatenate([self.inliers + shift for shift in shifts])[: self.count]

    def camouflage(self) -> np.ndarray:
        basis = self.directions(6 / self.alpha)
        return self.places(3) + self.disguised(
            self.rng.standard_normal((self.count, len(basis))) @ basis
        )

    def spokes(self) -> np.ndarray:
        return self.places(3) + self.disguised(self.around(self.directions(10 / self.alpha), 0))

    def garbage(self) -> np.ndarray:
        rows = self.mixture()
        spoiled = np.flatnonzero(self.rng.random(self.count) < 1 / 3)
        codes = self.rng.choice([np.nan, np.inf, -np.inf, 3e38, -1e30, 1e19], len(spoiled))
        rows[spoiled, self.rng.integers(self.dim, size=len(spoiled))] = codes
        return rows


ATTACKS = (
    "mixture", "close_mixture", "fog", "scatter", "tight_decoys", "light_decoys", "crumbs",
    "line", "inner_shell", "echoes", "camouflage", "spokes", "garbage",
)  # fmt: skip

Attack = Callable[[np.random.Generator, np.ndarray, int, float], np.ndarray]
