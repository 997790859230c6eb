"""Planted sets where the degrees are uneven."""

import jax
import numpy as np
import pytest
from invariance import as_sparse

import jldme
from jldme._applications import _planted_partition
from jldme.datasets import semirandom_graph, uneven_graph

N, ALPHA = 1000, 0.25


def sized(graph):
    return as_sparse(graph.adjacency.astype("f4"))


@pytest.mark.parametrize(
    ("attack", "least"), [(None, 0.95), ("farms", 0.95), ("hubs", 0.8), ("gangs", 0.75)]
)
@pytest.mark.slow
def test_communities_are_found_beside_hostile_vertices(attack, least):
    for seed in range(2):
        settings = {"hostile": 0.2, "attack": attack} if attack else {}
        graph = uneven_graph(seed, N, 3, 20, **settings)
        found = jax.device_get(jldme.planted_partition(jax.random.key(seed), sized(graph), ALPHA))
        assert found.sets.shape == (32, N) and graph.overlap(found.sets) >= least
        assert (np.diff(found.is_heuristic[found.valid].astype(int)) >= 0).all()
        best = found.sets[found.scores.argmax()]
        assert attack or np.bincount(graph.labels[best]).max() >= max(
            0.95 * best.sum(), 0.9 * ALPHA * N
        )


def test_heuristic_sets_displace_no_other(key, monkeypatch):
    graph = semirandom_graph(1, 400, 0.25, 160, 24)
    found = jldme.planted_partition(key, graph.adjacency, 0.25)
    junk = np.random.default_rng(0).random((16, 400)) < 0.5
    monkeypatch.setattr(_planted_partition, "_communities", lambda *_, plan: junk)
    other = jldme.planted_partition(key, graph.adjacency, 0.25)
    first, second = (x.sets[x.valid & ~x.is_heuristic] for x in (found, other))
    np.testing.assert_array_equal(first, second)
    assert other.is_heuristic.sum() == 16 and (first != graph.planted[None]).sum(1).min() <= 1


@pytest.mark.parametrize(("a", "b"), [(160, 24), (24, 160)])
def test_the_scores_are_as_documented(key, a, b):
    graph = semirandom_graph(1, 400, 0.25, a, b)
    found, A = jldme.planted_partition(key, graph.adjacency, 0.25, a=a, b=b), graph.adjacency
    assert found.sets.shape == (16, 400) and not found.is_heuristic.any()
    for own, score in zip(np.asarray(found.sets)[: found.size], found.scores, strict=False):
        excess = A[own][:, own].sum(1) / A[own].sum(1) - A[:, own].sum() / A.sum()
        assert float(score) == pytest.approx(
            np.sign(a - b) * excess.sum() / max(own.sum(), 100), abs=1e-5
        )
    assert (found.scores[found.size :] == -np.inf).all()


@pytest.mark.parametrize("fill", [0, 1, np.nan])
def test_a_graph_without_structure_gives_finite_scores(key, fill):
    A = np.zeros((400, 400), "f4")
    A[:200] = fill
    found = jldme.planted_partition(key, A, 0.25)
    assert found.status == 0 and np.isfinite(found.scores[: found.size]).all()


def test_the_graph_has_its_degrees_and_its_communities():
    graph = uneven_graph(0, 4000, 4, 10, hostile=0.25, attack="gangs")
    A, labels = graph.adjacency.tocoo(), graph.labels
    degrees, honest = A.sum(1)[labels >= 0], labels[A.row] >= 0
    assert 9 <= degrees.mean() <= 10 and np.median(degrees) <= 8 and degrees.max() >= 100
    assert (labels[A.col[honest]] >= 0).all()
    assert (labels[A.row] == labels[A.col])[honest].mean() == pytest.approx(0.775, abs=0.03)
    for wrong in ({"attack": "spam"}, {"hostile": 1}, {"inside": 2}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            uneven_graph(0, 100, 2, 5, **wrong)
