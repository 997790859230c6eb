"""Every job on sparse rows, against the truth and against the dense copy. All share one shape."""

import functools

import adversary
import jax
import jax.numpy as jnp
import networkx
import numpy as np
import pytest
import sparse_data
from invariance import as_sparse as sized
from jax.experimental import sparse as jax_sparse
from scipy import sparse

import jldme
from jldme._driver.programs import _operations, compiled
from jldme._filter import filter_step
from jldme._inputs.sparse import from_sparse
from jldme._reductions import iterations, subspace
from jldme._search.plan import make_plan
from jldme.sklearn import ListDecoder

pytestmark = pytest.mark.optimised

N, ALPHA = 1000, 0.25


def error(found, mean):
    return adversary.distances(found.means, mean).min()


@pytest.fixture(scope="module")
def texts():
    """The rows, and which are on the one topic."""
    X, labels = sparse_data.topics_among_spam(0, N, N, topics=1)
    return sized(X), labels == 0


@pytest.fixture(scope="module")
def listed(key, texts):
    return jldme.output_list(key, texts[0], ALPHA)


def attacked(seed):
    genes = np.random.default_rng(seed).random((1 + adversary.GANGS, adversary.GENES))
    X, mean = sparse_data.from_genes(genes, seed, N, N, ALPHA)
    return sized(X), mean


@pytest.mark.parametrize("seed", range(8))
def test_sparse_and_dense_rows_agree_in_their_errors(seed):
    (X, mean), key = attacked(seed), jax.random.key(seed)
    ours, dense = (
        error(jldme.output_list(key, x, ALPHA), mean) * ALPHA**0.5 for x in (X, X.toarray())
    )
    assert ours <= min(dense + 0.4, 1)


@pytest.mark.parametrize("seed", range(4))
def test_some_step_of_the_filter_comes_near_the_honest_mean(seed):
    """No list is carried here, so the top directions alone must do it."""
    matrix = sparse_data.graph_with_farms(seed, N, ALPHA, inside=30, outside=5)
    mean, sigma = sparse_data.mean_and_sigma(matrix[: round(ALPHA * N)])
    X, plan = from_sparse(sized(matrix), "X", ALPHA), make_plan(jldme.Config(), ALPHA, ALPHA, N)
    state, gaps = jax.jit(subspace.begin, static_argnums=1)(X, plan), []
    for key in jax.random.split(jax.random.key(seed), 12):
        state = one_step(key, X, state)
        top = np.float64(state.findings.top)
        gaps.append(np.linalg.norm(mean - top @ (mean @ top)) / sigma * ALPHA**0.5)
        if not state.going:
            break
        # Until then the longer half of the honest rows is spared, or a subspace has been near.
        assert min(gaps) < 1 or state.findings.spared[: round(ALPHA * N)].mean() > 0.5
    assert not state.going and min(gaps) < 1


@jax.jit
def one_step(key, X, state):
    state = subspace.with_new_directions(key, X, state, jnp.zeros((N, 1)))
    scores = subspace.leverages(
        X, state.weights, subspace.scaled_coordinates(X, state.findings.top)
    )
    return filter_step(
        functools.partial(subspace.cap_leverage, X, jnp.float32(ALPHA)), state, scores
    )


def test_a_topic_is_one_group_with_its_own_moments(texts, listed):
    X, honest = texts
    labels, (mean, sigma) = (
        np.asarray(jldme.assign(listed, X)),
        sparse_data.mean_and_sigma(X[honest]),
    )
    (j,) = np.unique(labels[honest])
    assert np.linalg.norm(listed.means[j] - mean) < 0.1 * sigma
    assert 0.99 * sigma <= listed.spread[j] <= 1.5 * sigma
    radius = np.sqrt(np.square(X[honest].toarray() - mean).sum(1).mean())
    assert listed.radius[j] == pytest.approx(radius, rel=0.01)
    assert (labels == jldme.assign(listed, X.toarray())).all()
    assert jldme.select(listed, X[honest][:5]) == jldme.select(listed, X[honest][:5].toarray())


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e25])
def test_neither_scale_nor_garbage_matters(key, texts, scale):
    X, honest = texts[0] * np.float32(scale), texts[1]
    mean, sigma = sparse_data.mean_and_sigma(texts[0][honest])
    hostile = np.flatnonzero(np.repeat(~honest, np.diff(X.indptr)))[::100]
    X.data[hostile] = np.resize([np.nan, np.inf, 3e38, 5e37, -1e30, 1e12], len(hostile))
    found = jldme.output_list(key, X, ALPHA)
    assert error(found, scale * mean) < 0.1 * scale * sigma
    assert np.isfinite(found.means).all() and (jldme.assign(found, X)[honest] >= 0).all()


@pytest.mark.slow
def test_full_columns_far_from_zero_do_no_harm(key, texts):
    X, honest = texts[0].tolil(), texts[1]
    X[:, -6:] = 1e4 * np.arange(1, 7) + np.random.default_rng(0).normal(0, 0.3, (N, 6))
    X = sized(sparse.csr_array(X))
    mean, sigma = sparse_data.mean_and_sigma(X[honest])
    found = jldme.output_list(key, X, ALPHA)
    assert error(found, mean) < 0.3 * sigma
    assert (jldme.assign(found, X) == jldme.assign(found, X.toarray())).mean() > 0.99


@pytest.mark.parametrize("value", [0, 1])
def test_empty_rows_and_exact_copies_are_a_group(key, texts, value):
    X, copies = texts[0].tolil(), np.arange(N) % 3 == 0
    X[copies] = value * texts[0][[1]].toarray()
    X = sized(sparse.csr_array(X))
    found = jldme.output_list(key, X, ALPHA)
    labels = np.unique(jldme.assign(found, X)[copies])
    assert found.status == 0 and len(labels) == 1 and labels[0] >= 0
    np.testing.assert_allclose(found.means[labels[0]], X[[0]].toarray()[0], atol=1e-5)


@pytest.mark.parametrize("far", [6, 1e3], ids=["about zero", "with origins"])
@pytest.mark.parametrize("size", [2e-38, 1e-37, 1e-30])
def test_tiny_rows_are_filtered_like_any_others(key, size, far):
    """The blocks own the top directions, and a faint one parts the honest rows from their mirror."""
    rng, X = np.random.default_rng(0), np.zeros((N, N), "f4")
    X[:250, 200:450] = (rng.random((250, 250)) < 0.05) * rng.choice([-2, 2], (250, 250))
    X[250:500] = X[:250]
    X[:500, 100], X[:500, 101] = 30 * far, np.repeat([far, -far], 250)
    X[500:, 200:] = size * np.kron(np.eye(20), np.ones((25, 40)))
    mean, sigma = sparse_data.mean_and_sigma(sized(X[:250]))
    found = jldme.output_list(key, sized(X), ALPHA)
    assert found.status == 0 and error(found, mean) < 0.1 * sigma


def test_too_few_usable_rows_are_refused(key, texts):
    with pytest.raises(ValueError, match="too few usable"):
        jldme.output_list(key, texts[0] * np.nan, ALPHA)


def test_a_filter_that_is_cut_short_says_so(key, monkeypatch):
    learn = iterations._learn.function
    monkeypatch.setattr(iterations, "_ITERATIONS_FOR_A_BIT", 0)
    monkeypatch.setattr(iterations, "_learn", compiled(lambda *given: learn(*given)))
    with pytest.warns(RuntimeWarning, match="cut short"):
        found = jldme.output_list(key, sized(sparse_data.graph_with_farms(0, N, 0.2, 30, 5)), 0.2)
    assert found.status == jldme.Status.ITERATION_LIMIT and found.size > 0


@pytest.mark.slow
def test_jit_and_vmap(key, texts):
    X, (mean, sigma) = texts[0], sparse_data.mean_and_sigma(texts[0][texts[1]])

    def decode(X, alpha):
        return jldme.output_list(key, X, alpha, min_alpha=ALPHA)

    alphas, rows = jnp.array([ALPHA, 0.45, 0.1]), jax_sparse.BCSR.from_scipy_sparse(X)
    found = jax.jit(jax.vmap(decode, (None, 0)))(rows, alphas)
    assert found.status.tolist() == [0, 0, jldme.Status.ALPHA_BELOW_FLOOR]
    assert (adversary.distances(found.means[:2], mean).min(1) < 0.1 * sigma).all()


@pytest.mark.slow
def test_no_array_grows_as_rows_times_columns(key):
    n, count = 1_000_000, 10_000_000

    def everything(values, places):
        X = jax_sparse.BCOO((values, places), shape=(n, n))
        found = jldme.output_list(key, X, ALPHA)
        radius = jldme.certify(key, found, X, ALPHA, 1.0).radius
        return (
            jldme.assign(found, X),
            jldme.select(found, X),
            jldme.robust_mean(key, X, 0.8),
            radius,
        )

    shapes = jax.ShapeDtypeStruct((count,), "float32"), jax.ShapeDtypeStruct((count, 2), "int32")
    with jax.numpy_dtype_promotion("strict"):
        traced = jax.jit(everything).trace(*shapes)
    sizes = [getattr(x.aval, "size", 0) for step in _operations(traced.jaxpr) for x in step.outvars]
    assert max(sizes) <= 600 * n
    assert "stablehlo" in traced.lower(lowering_platforms=("tpu", "cuda")).as_text()


@pytest.mark.slow
def test_no_key_is_used_twice(texts):
    def both(key, X):
        first, second = jax.random.split(key)
        return jldme.certify(second, jldme.output_list(first, X, ALPHA), X, ALPHA, 1.0)

    with jax.debug_key_reuse(True):
        shapes = jax.eval_shape(
            both, jax.random.key(0), jax_sparse.BCOO.from_scipy_sparse(texts[0])
        )
    assert shapes.unaccounted.shape == (N,)


@pytest.mark.slow
def test_the_estimator(texts):
    X, honest = texts
    model = ListDecoder(ALPHA, random_state=0).fit(X)
    assert (model.predict(jax_sparse.BCOO.from_scipy_sparse(X)) == model.labels_).all()
    assert (model.labels_[honest] == model.labels_[honest][0]).all() and model.labels_[honest][
        0
    ] >= 0
    np.testing.assert_allclose(model.transform(X), model.transform(X.toarray()), rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_certificate_is_true_and_tight(key, seed):
    X, mean = attacked(seed)
    means, sigma = np.array(jldme.output_list(key, X, ALPHA).means), 1.001
    assert jldme.certify(key, means, X, ALPHA, sigma).radius < 5 / ALPHA**0.5
    for push in (2, 30, 1e6):
        moved = means.copy()
        moved[adversary.distances(means, mean) < 30, seed] += push
        certificate = jldme.certify(key, moved, X, ALPHA, sigma)
        assert certificate.status == 0
        assert adversary.distances(moved, mean).min() <= certificate.radius


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_one_mean(key, seed):
    genes = np.random.default_rng(seed).random((1 + adversary.GANGS, adversary.GENES))
    X, mean = sparse_data.from_genes(genes, seed, N, N, 0.8)
    found = jldme.robust_mean(key, sized(X), 0.8)
    assert found.status == 0 and np.linalg.norm(found.mean - mean) < 0.25**0.5
    average = np.float64(found.weights) @ X / np.float64(found.weights).sum()
    assert np.linalg.norm(found.mean - average) < 1e-3 + 1e-6 * np.linalg.norm(mean)


@pytest.mark.parametrize("rates", [{}, {"a": 150, "b": 7}])
def test_a_planted_set_behind_link_farms(key, rates):
    adjacency = sized(sparse_data.graph_with_farms(0, N, ALPHA, inside=40, outside=5))
    found = jldme.planted_partition(key, adjacency, ALPHA, **rates)
    assert (found.sets == (np.arange(N) < ALPHA * N)[None]).all(1).any()


def test_a_networkx_graph_keeps_its_order_and_loses_its_weights(key):
    adjacency = sparse_data.graph_with_farms(1, N, ALPHA, inside=40, outside=5)
    graph = networkx.from_scipy_sparse_array(adjacency, create_using=networkx.DiGraph)
    networkx.set_edge_attributes(graph, {edge: 1e6 * sum(edge) for edge in graph.edges}, "weight")
    found = jldme.planted_partition(key, networkx.relabel_nodes(graph, str), ALPHA, a=150, b=7)
    assert (found.sets == (np.arange(N) < ALPHA * N)[None]).all(1).any()
