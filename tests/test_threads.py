"""Calls from several threads end. A deadlock would take the tests with it, so they run apart."""

import subprocess
import sys

import jax
import numpy as np
import pytest

from jldme import linalg

CALLS = """
import concurrent.futures, jax, numpy as np, jldme
from jldme.linalg._factor import triangular_solve

data, key = jldme.datasets.contaminated(0, 2000, 16, 0.1), jax.random.key(0)
means, matrices = data.X[:20], np.float32(np.tri(32) * np.ones((400, 1, 1)))
in_lockstep = jax.jit(jax.vmap(lambda A: 2 * triangular_solve(A @ A, A, lower=True)))
for call in (
    lambda _: float(jldme.certify(key, means, data.X, 0.1, data.sigma).radius),
    lambda _: float(in_lockstep(matrices).sum()),
):
    first = call(0)
    assert set(concurrent.futures.ThreadPoolExecutor(4).map(call, range(40))) == {first}
"""


@pytest.mark.slow
def test_calls_from_four_threads_end_and_agree():
    assert subprocess.run([sys.executable, "-c", CALLS], timeout=200).returncode == 0


def test_batches_of_factorisations_keep_their_values_and_derivatives():
    G = np.random.default_rng(0).standard_normal((2, 9, 4, 4), np.float32)
    G += G.mT

    def top(G):
        return linalg.fantope_projection(G, 2).gains.values[0]

    values, gradients = jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(top))))(G)
    exact, vectors = (x[..., -1] for x in np.linalg.eigh(G))
    np.testing.assert_allclose(values, exact, atol=1e-4)
    np.testing.assert_allclose(gradients, vectors[..., None] * vectors[..., None, :], atol=1e-3)
