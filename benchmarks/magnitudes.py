"""What an adversary can do with rounding alone: scales, offsets, constant columns and extreme rows."""

import dataclasses

import numpy as np

# The honest rows and each gang have so many genes here.
GENES = 5
LARGEST = 8e37


@dataclasses.dataclass(frozen=True)
class Truth:
    """The honest mean is `origin + offset`. Even in float64, that sum would round beside 1e30."""

    origin: np.ndarray | float = 0.0
    offset: np.ndarray | float = 0.0
    sigma: float = 1.0
    weights: np.ndarray | None = None

    def distances(self, means):
        """From each mean to the honest one, in sigmas."""
        lengths = np.linalg.norm(np.float64(means) - self.origin - self.offset, axis=-1)
        return np.nan_to_num(lengths / self.sigma, nan=np.inf, posinf=np.inf)


def _power(gene, low, high):
    """1 for a third of the genes, and otherwise a power of ten between these two."""
    return 1.0 if gene < 1 / 3 else 10 ** (low + (high - low) * (1.5 * gene - 0.5))


def _move_gang(rng, rows, constants, genes):
    """Its constants are the honest ones, or none, or others; then it may go to an extreme size."""
    kind, level, extreme, size, part = genes
    count, own = len(constants), np.abs(constants).max() * 10 ** (4 * level - 2)
    if kind > 0.8:
        rows[:, rng.integers(rows.shape[1] - count, size=2)] = own
    elif kind > 0.6:
        rows[:, -count:] = own * rng.integers(-2, 3, count)
    elif kind > 0.4:
        rows[:, -count:] = 0
    moved = slice(1 if part < 0.3 else None)
    sizes = (0, 2e-38, 10 ** (76 * size - 38), LARGEST)
    if extreme > 0.5:
        peaks = np.maximum(np.abs(rows[moved]).max(1, keepdims=True, initial=0), 1e-300)
        rows[moved] *= sizes[min(int(8 * extreme) - 4, 3)] / peaks
    return rows


def disguised(genes, seed, X, gang, filled):
    """The dense rows X after those moves, and their truth. Gang 0 is honest.

    The offset goes to the first `filled` columns, so that sparse rows can stay sparse.
    """
    rng, (scale, offset, count, level, ladder) = np.random.default_rng(seed), genes[0]
    X, count = np.float64(X), round((X.shape[1] / 30 + 1) ** count)
    X[:, :filled] += (_power(offset, 0, 5) - 1) * rng.standard_normal(filled)
    X *= _power(scale, -25, 20)
    constants = _power(level, -10, 30) ** np.linspace(1, min(2 * ladder, 1), count)
    X[:, -count:] = constants * (level >= 1 / 3)
    for j, own in enumerate(genes[1:], 1):
        X[gang == j] = _move_gang(rng, X[gang == j], constants, own)
    X = np.float32(np.clip(X, -LARGEST, LARGEST))
    honest = np.float64(X[gang == 0])
    offsets = honest - honest[0]
    sigma = np.linalg.norm(offsets - offsets.mean(0), 2) / len(honest) ** 0.5
    return X, Truth(honest[0], offsets.mean(0), max(sigma, 1e-300))
