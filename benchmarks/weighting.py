"""What an adversary can do with row weights: heavy rows, skewed weights, and crowds of almost none."""

import numpy as np
from magnitudes import Truth

# The honest rows and each gang have so many genes here.
GENES = 3


def _weigh_gang(rng, rows, honest, genes):
    """Weights with an average of 1. Rows that are left without any are moved, in place."""
    skew, merge, crowd = genes
    weights = np.exp(8 * max(2 * skew - 1, 0) * rng.standard_normal(len(rows)))
    if merge > 0.4:
        _, first, copies = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        totals, weights = np.bincount(copies.ravel(), weights), np.zeros(len(rows))
        weights[first] = totals
    if merge > 0.8:
        weights[np.flatnonzero(weights)[rng.integers(1, 30) :]] = 0
    weights /= weights.mean()
    spare = weights == 0
    if crowd < 0.3 or honest is None:
        rows[spare] = np.nan
    else:
        # Among the honest rows, these would fill any neighbourhood that counts rows.
        rows[spare], weights[spare] = rng.choice(honest, spare.sum()), 10 ** (-4 - 30 * crowd**4)
    return weights / weights.mean()


def weighted(genes, seed, X, gang):
    """The dense rows X after those moves, and their truth. Gang 0 is honest, and keeps its share."""
    rng, X, weights, honest = np.random.default_rng(seed), X.copy(), np.zeros(len(X)), None
    for j in np.unique(gang):
        rows = X[gang == j]
        weights[gang == j] = _weigh_gang(
            rng, rows, honest, genes[j] * ([1, 0.8, 1] if j == 0 else 1)
        )
        X[gang == j] = rows
        honest = X[(gang == 0) & (weights > 0)]
    shares = weights[(gang == 0) & (weights > 0)]
    offsets = np.float64(honest) - honest[shares.argmax()]
    mean = np.average(offsets, 0, shares)
    sigma = np.linalg.norm(np.sqrt(shares / shares.sum())[:, None] * (offsets - mean), 2)
    # The rows themselves are rounded, so no answer can be nearer than that.
    sigma = max(sigma, 1e-7 * np.linalg.norm(np.float64(honest[shares.argmax()])), 1e-30)
    return X, Truth(np.float64(honest[shares.argmax()]), mean, sigma, weights)
