"""Shared data. Each new shape costs a compilation, so the tests reuse a few."""

import os

os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest

import jldme

jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def key():
    return jax.random.key(0)


@pytest.fixture(scope="session")
def data():
    """Ten groups far apart, in the dense kernel's range."""
    return jldme.datasets.contaminated(0, 2000, 16, 0.1)


@pytest.fixture(scope="session")
def found(key, data):
    return jldme.output_list(key, data.X, data.alpha)
