"""Fit a linear model when 90% of the workers lie about their gradients.

The server lists the plausible gradients, and picks one with five gradients of its own.
"""

import jax
import numpy as np

import jldme

workers, honest, d = 2000, 200, 16
rng = np.random.default_rng(0)
target = rng.standard_normal(d)


def gradients(weights, count):
    """Each from a fresh batch of 32 examples."""
    inputs = rng.standard_normal((count, 32, d))
    residuals = inputs @ (weights - target) + rng.standard_normal((count, 32))
    return np.einsum("wb,wbd->wd", residuals, inputs) / 32


def reports(weights):
    """Nine gangs each pull towards a model of their own."""
    lures = np.repeat(3 * np.random.default_rng(1).standard_normal((9, d)), honest, axis=0)
    return gradients(weights, workers) + np.vstack([np.zeros((honest, d)), lures])


verified, averaged = np.zeros(d), np.zeros(d)
for key in jax.random.split(jax.random.key(0), 12):
    found = jldme.output_list(key, reports(verified), alpha=honest / workers)
    verified -= 0.5 * np.asarray(found.means[jldme.select(found, gradients(verified, 5))])
    averaged -= 0.5 * reports(averaged).mean(0)

errors = {
    "list and select": np.linalg.norm(verified - target),
    "plain mean": np.linalg.norm(averaged - target),
}
for name, error in errors.items():
    print(f"{name}: {error:.3f} from the true model")
