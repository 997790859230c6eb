"""Far, tight groups in the span and in sparse rows keep their digits, or the status says so."""

import warnings

import adversary
import jax
import numpy as np
import pytest
from invariance import Case, as_sparse, groups
from scipy.spatial.distance import pdist

import jldme
from jldme import Status
from jldme._reductions.span import factor
from jldme._rows.dense import Dense
from jldme.optax import robust_aggregate

pytestmark = pytest.mark.optimised

FORMS = {"span": ((50, 5000, 0.2), np.asarray), "sparse": ((1000, 1000, 0.25), as_sparse)}
forms = pytest.mark.parametrize(("shape", "hold"), FORMS.values(), ids=FORMS)


def test_the_span_keeps_the_distances_within_every_far_group():
    program = jax.jit(lambda key, X: factor(key, Dense(values=X), width=64, units=10)[1:])
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X, group = np.float32(rng.standard_normal((50, 300))), rng.permutation(50) % 5
        X[:, -5:] = (10 ** rng.uniform(0, 30, (5, 5)) * (rng.random((5, 5)) < 0.5))[group]
        frame, rows = jax.device_get(program(jax.random.key(seed), X))
        assert not frame.blurred
        np.testing.assert_allclose(pdist(np.float64(rows)), pdist(np.float64(X)), rtol=0.02)


@forms
@pytest.mark.parametrize("size", [1, 1e30])
def test_honest_copies_are_listed_exactly(key, shape, hold, size):
    case = groups(np.random.default_rng(0), *shape)
    X = np.where(case.group[:, None] == 0, np.float32(size) * case.X[0], case.X)
    found = jldme.output_list(key, hold(X), shape[2])
    assert found.status == 0 and (np.asarray(found.means) == X[0]).all(1).any()


@forms
def test_an_entry_for_rows_of_two_origins_has_their_moments(key, shape, hold):
    """The honest rows are two tight lumps, each heavy enough for an origin of its own."""
    case = groups(np.random.default_rng(0), *shape)
    X, honest = case.X.copy(), np.flatnonzero(case.group == 0)
    X[:, -1], X[:, -2] = 1e9, 1e7 * case.group
    X[honest, -3] = np.resize([1e4, 2e4], len(honest))
    case, found = case.with_rows(X), jldme.output_list(key, hold(X), shape[2])
    j = case.distances(found.means).argmin()
    assert found.status == 0 and case.distances(found.means[j]) < 0.01 * case.sigma
    assert 0.99 * case.sigma <= found.spread[j] <= 1.1 * case.sigma


def along_the_edges(rng, shape, step):
    """Hostile groups make one of the honest rows' small columns the sum of two long edges.

    Another group is the honest one again, but for a step along that column.
    """
    case = groups(rng, *shape)
    X = case.X[np.arange(shape[0]) % (case.group == 0).sum()]
    X[:, -3] = 1e12 * np.array([3, 3, 0.5, 1, 1])[case.group]
    X[:, -2] = np.array([1, 1 + step * case.sigma, 2e12, 1e12, 1e12])[case.group]
    return Case(X, case.group)


@forms
def test_a_group_that_rounding_hides_is_not_a_success(shape, hold):
    statuses = set()
    for seed, step in enumerate((3, 30, 300, 3000, 3e4)):
        case = along_the_edges(np.random.default_rng(seed), shape, step)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = jldme.output_list(jax.random.key(seed), hold(case.X), shape[2])
        warned = any("rounding has blurred" in str(warning.message) for warning in caught)
        assert found.size > 0 and warned == (found.status == Status.BLURRED)
        assert warned or case.distances(found.means).min() <= 1.5 * case.sigma / shape[2] ** 0.5
        statuses.add(int(found.status))
    assert Status.BLURRED in statuses


@pytest.mark.slow
def test_hostile_workers_cannot_force_a_safe_step_by_blurring_themselves(key):
    case = along_the_edges(np.random.default_rng(0), FORMS["span"][0], 300)
    X = np.where(
        case.group[:, None] == 4, groups(np.random.default_rng(1), 50, 5000, 0.2).X, case.X
    )
    X[case.group == 4, -1] = 1e13
    aggregate, honest = robust_aggregate(0.2, key=key), X[case.group == 4]
    step, state = aggregate.update(X, aggregate.init(X[0]), X[0], trusted=honest[:3])
    assert state.status == Status.BLURRED and not state.was_safe
    assert Case(X, case.group - 4).distances(step) < Case(X, case.group - 4).sigma


@pytest.mark.slow
def test_an_adversary_that_chooses_the_rounding_stays_within_the_bound():
    runs = adversary.hunt(adversary.Target(*FORMS["span"][0], rounding=True), 60, seed=0)
    assert max(run.score for run in runs) <= 1.5 and sum(run.status > 0 for run in runs) <= 6
