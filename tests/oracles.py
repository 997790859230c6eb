"""Independent references, in NumPy, SciPy and CVXPY, and entries made by hand."""

import cvxpy as cp
import numpy as np
import scipy.optimize

from jldme import stages


def with_spectrum(seed, values):
    basis = np.linalg.qr(np.random.default_rng(seed).standard_normal((len(values),) * 2))[0]
    return (basis * values) @ basis.T


def trace_norm(matrix):
    return np.abs(np.linalg.eigvalsh(matrix)).sum()


def weighted_sum(factors, weights):
    factors = np.asarray(factors, float)
    return np.einsum(
        "nir,njr->ij", factors * np.asarray(weights)[:, None, None], factors, optimize=True
    )


def ky_fan(factors, weights, k):
    return np.linalg.eigvalsh(weighted_sum(factors, weights))[-k:].sum()


def fantope_projection(G, k):
    values, vectors = np.linalg.eigh(G)

    def capped(log_tau):
        return np.exp(np.minimum(values - log_tau, 0))

    log_tau = scipy.optimize.brentq(
        lambda t: capped(t).sum() - k + 1e-12, values[0] - 1, values[-1] + 50
    )
    return (vectors * capped(log_tau) / k) @ vectors.T


def _expression(factors, w):
    m = factors.shape[1]
    flat = np.einsum("nir,njr->ijn", factors, factors).reshape(m * m, -1) @ w
    matrix = cp.reshape(flat, (m, m), order="C")
    return (matrix + matrix.T) / 2


def least_cost(Z, budget, k):
    w = cp.Variable(len(Z), nonneg=True)
    cost = cp.lambda_sum_largest(_expression(Z[..., None], w), k)
    return cp.Problem(cp.Minimize(cost), [w <= budget, cp.sum(w) == 1]).solve("CLARABEL")


def best_packing(C, D, k, prices=1):
    w = cp.Variable(len(D), nonneg=True)
    a_side = w <= C**-2.0 if C.ndim == 1 else cp.lambda_max(_expression(C, w)) <= 1
    b_side = cp.lambda_sum_largest(_expression(D, w), k) <= k
    return cp.Problem(cp.Maximize(cp.sum(cp.multiply(prices, w))), [a_side, b_side]).solve(
        "CLARABEL"
    )


def entries(means, weight, spread, radius=None):
    ones = np.ones(len(means), np.float32)
    spread = np.float32(spread) * ones
    radius = spread * means.shape[1] ** 0.5 if radius is None else np.float32(radius) * ones
    return stages.Entries(
        means=np.float32(means),
        weight=np.float32(weight) * ones,
        count=100 * ones,
        radius=radius,
        spread=spread,
        bound=spread,
        reach=4 * radius,
    )


def least_total(scores, budget):
    """The least total score of a unit of weight within budget."""
    order = np.argsort(scores)
    room = np.broadcast_to(budget, scores.shape)[order].astype(float)
    weights = np.clip(1 - (np.cumsum(room) - room), 0, room)
    return weights[weights > 0] @ scores[order][weights > 0]
