"""A radius is never false: against brute force, each step's own inequality, and an adversary."""

import dataclasses
import itertools

import adversary
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jldme
from jldme import Status
from jldme._certificate import _cells, _isolation, _radius
from jldme._driver import padding
from jldme._driver.sample_fit_pass import sample_places
from jldme._rows.dense import Dense
from jldme.datasets import ATTACKS, contaminated

SUBSETS = np.array([s for s in itertools.product((0.0, 1.0), repeat=12) if sum(s) >= 4])


def means_and_sigmas(X):
    """Of every set of at least a third of a dozen rows."""
    shares = SUBSETS / SUBSETS.sum(1, keepdims=True)
    offsets = X[None] - (shares @ X)[:, None]
    covariances = np.einsum("si,sia,sib->sab", shares, offsets, offsets)
    return shares @ X, np.sqrt(np.maximum(np.linalg.eigvalsh(covariances)[:, -1], 0))


def dozen(rng):
    """Lumps at any scale and place, some of them flat, on a grid, or with far rows."""
    centres = rng.standard_normal((rng.integers(1, 5), 2)) * 10 ** rng.uniform(0, 3)
    X = centres[rng.integers(len(centres), size=12)] + rng.standard_t(3, (12, 2))
    X = np.round(X) if rng.random() < 0.3 else X * [1, rng.choice([0, 1])]
    X[: rng.integers(3)] *= 1e6
    return np.float64(np.float32((X + rng.choice([0, 1e4])) * 10 ** rng.uniform(-20, 20)))


def test_against_all_subsets_of_a_dozen_rows():
    ratios, refuted = [], 0
    for seed in range(150):
        rng, key = np.random.default_rng(seed), jax.random.key(seed)
        X = dozen(rng)
        means, sigmas = means_and_sigmas(X)
        ranked = np.sort(sigmas[sigmas > 1e-12 * np.abs(X).min()])
        sigma = ranked[int(len(ranked) * rng.random() ** 8)] * rng.choice([0.1, 1.000001, 1.000001])
        plausible = means[sigmas <= sigma]
        good = means[np.argsort(sigmas)[rng.integers(max(len(plausible), 1), size=3)]]
        bad = good + sigma * 10 ** rng.uniform(0, 4) * rng.standard_normal(2)
        for entries in map(np.float32, (good, bad, rng.choice(X, 3))):
            result = jldme.certify(key, entries, np.float32(X), 1 / 3, sigma)
            if result.status == Status.NO_PLAUSIBLE_SET:
                assert not len(plausible) and result.radius == np.inf
                refuted += 1
            elif len(plausible):
                worst = np.linalg.norm(plausible[:, None] - entries[None], axis=-1).min(1).max()
                ratios.append(worst / float(result.radius))
    assert 0.9 < max(ratios) <= 1 and np.median(ratios) > 0.2 and refuted > 10


@pytest.mark.slow
def test_the_adversary_finds_no_false_radius():
    runs = adversary.hunt(adversary.Target(2000, 16, 0.1, victim="certificate"), 40, seed=0)
    assert 0.8 < max(run.error for run in runs) <= 1


@pytest.mark.parametrize("attack", ATTACKS)
def test_our_lists_get_a_small_radius_and_spoilt_ones_a_true_one(key, attack):
    data = contaminated(1, 2000, 16, 0.1, attack=attack, law="student")
    found = jldme.output_list(key, data.X, 0.1)
    for push, most in ((0, 4 / 0.1**0.5), (20, np.inf), (1e5, np.inf)):
        spoilt = dataclasses.replace(found, means=np.asarray(found.means) + push * data.sigma / 4)
        result = jldme.certify(key, spoilt, data.X, 0.1, data.sigma)
        assert result.status == 0 and np.mean(result.isolation[data.inlier]) <= 1
        assert data.error(spoilt.means) <= result.radius / data.sigma <= most


@pytest.mark.parametrize("far", [0.02, 0.3, 0.7, 1])
def test_drawn_references_keep_their_promise(key, far):
    """A tenth of the rows are honest, with squares that average 1 and sit on a `far` part of them."""
    squares = np.full(50_000, np.inf)
    squares[::10] = np.where(np.arange(5000) < far * 5000, 1 / far, 0)
    places = jax.vmap(lambda key: sample_places(key, jnp.int32(50_000), 2560))(
        jax.random.split(key, 500)
    )
    promise = _isolation.drawn_references(None, 256.0, failure=0.01)
    nearest = np.sort(squares[places])[:, : int(promise.nearest)].mean(1)
    assert np.mean(1 + nearest > promise.square) <= 0.01 and promise.square < 2.5


@pytest.mark.slow
def test_the_metric_finds_what_lengths_hide(key):
    """Light groups lie among the honest rows' own lengths, so only directions tell them apart."""
    rng, d = np.random.default_rng(0), 1600
    X = rng.standard_normal((1000, d))
    X[500:] += d**0.5 * np.eye(d)[np.arange(500) % 4]
    sigma = np.linalg.norm(X[:500] - X[:500].mean(0), 2) / 500**0.5
    result = jldme.certify(key, np.float32(X[:500].mean(0))[None], np.float32(X), 0.5, sigma)
    assert result.radius <= 2 * sigma and result.isolation[500:].min() > 4


def test_it_names_the_rows_of_a_missing_group(key, data, found):
    far = np.linalg.norm(found.means - data.mean[None], axis=1) > 10
    means = np.where(far[:, None], found.means, np.nan)
    result = jldme.certify(key, means, data.X, 0.1, 1.5)
    assert result.radius >= data.error(means) * data.sigma > 10
    np.testing.assert_array_equal(result.unaccounted, data.inlier)
    assert result.isolation[data.inlier].mean() <= 1


def test_garbage_does_no_harm(key, data, found):
    X, others = data.X.copy(), np.flatnonzero(~data.inlier)[::20]
    X[others, others % 16] = np.resize([np.nan, np.inf, -3e38, 1e30, 1e19], len(others))
    clean, result = (jldme.certify(key, found, rows, 0.1, 1.5) for rows in (data.X, X))
    assert result.radius <= 1.1 * clean.radius
    assert result.unaccounted[others].all() and result.isolation[others].min() > 1000


def test_a_list_without_entries_certifies_nothing(key, data, found):
    result = jldme.certify(key, found.means * np.nan, data.X, 0.1, 1.5)
    assert result.radius == np.inf and result.status == 0 and result.unaccounted.all()


def test_slots_that_are_marked_unused_do_not_count(key, data, found):
    for change in ({"valid": np.arange(20) < 1}, {"size": np.int32(1)}):
        assert (
            jldme.certify(key, dataclasses.replace(found, **change), data.X, 0.1, 1.5).radius > 30
        )


def test_rounding_to_float32_is_allowed_for(key):
    X = np.full((12, 2), 1000.1)
    result = jldme.certify(key, np.full((3, 2), np.float32(1000.1)), X, 1 / 3, 1e-9)
    assert np.linalg.norm(X[0] - np.float32(1000.1)) <= result.radius < 0.01


@pytest.mark.slow
def test_blocks_under_vmap_and_from_a_file(key, monkeypatch, tmp_path):
    monkeypatch.setattr(padding, "_USUAL_BLOCK", 1)
    data = contaminated(0, 4999, 3, 0.5)
    np.save(tmp_path / "rows.npy", data.X)
    means = np.float32([data.X[~data.inlier].mean(0), data.mean])

    def certify(X, sigma):
        return jldme.certify(key, means, X, 0.5, sigma, references=32)

    direct = certify(np.load(tmp_path / "rows.npy", mmap_mode="r"), 1.2)
    sweep = jax.vmap(certify, (None, 0))(data.X, jnp.array([1.2, 0.01, -1, np.nan]))
    assert sweep.status.tolist() == [0, Status.NO_PLAUSIBLE_SET, *[Status.BAD_INPUT] * 2]
    assert direct.isolation[data.inlier].mean() <= 1
    assert direct.radius < 3 and (sweep.radius[1:] == np.inf).all()
    np.testing.assert_allclose(sweep.radius[0], direct.radius, rtol=0.02)
    np.testing.assert_allclose(sweep.isolation[0], direct.isolation, atol=1e-3)


def test_a_tree_gives_the_radius_of_its_matrix(key, data, found):
    def as_tree(X):
        return {"a": X[:, :12].reshape(-1, 3, 4), "b": X[:, 12:], "id": np.arange(len(X))}

    radius = jldme.tree.certify(
        key, as_tree(np.asarray(found.means)), as_tree(data.X), 0.1, 1.5
    ).radius
    assert radius == jldme.certify(key, found, data.X, 0.1, 1.5).radius


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sigma": 0}, "sigma must be positive"),
        ({"sigma": np.nan}, "sigma must be positive"),
        ({"found": np.zeros((2, 3))}, "found has 3 columns"),
        ({"found": np.zeros(16)}, r"found\[None\]"),
        ({"failure": 0}, "failure is a probability"),
        ({"references": 3}, "references must be"),
    ],
)
def test_bad_arguments(key, data, found, change, message):
    with pytest.raises(ValueError, match=message):
        jldme.certify(key, **{"found": found, "X": data.X, "alpha": 0.1, "sigma": 1} | change)


@pytest.mark.parametrize("offset", [0, 1e5])
def test_isolation_and_scatter_against_numpy(key, offset):
    rng, labels = np.random.default_rng(0), np.arange(300) % 2
    means = np.float32([[0] * 20, [offset + 5] * 20])
    X = np.float32(means[labels] + rng.standard_t(4, (300, 20)))
    B = np.float32(0.2 * rng.standard_normal((20, 3)))

    @jax.jit
    def run(key, X, means):
        centres = _cells.Centres(means=means, valid=jnp.ones(2, bool), scale=jnp.ones(2))
        metric = _isolation.Metric(flat=jnp.float32(0.1), directions=B, rank=jnp.float32(20))
        X = Dense(values=X)
        cells, references = _cells.share_out(X, centres), _isolation.all_references(X, 100.0)
        scores = _isolation.isolation(cells, centres, references, metric)
        start = jax.random.normal(key, (2, len(_cells.THRESHOLDS), 20))
        return cells.by_row(scores, 300), _cells.holdings(start, cells, scores, jnp.float32(1e-3))

    scores, held = jax.device_get(run(key, X, means))
    points = np.float64(X) @ np.c_[0.1**0.5 * np.eye(20), B]
    exact = np.sort(np.square(points[:, None] - points[None]).sum(-1))[:, :100].mean(1) / 2
    assert (scores <= exact).all() and np.median(scores / exact) > 0.7
    for j, (t, threshold) in itertools.product(range(2), enumerate(_cells.THRESHOLDS)):
        weights = np.maximum(1 - scores / threshold, 0) * (labels == j)
        top = np.linalg.norm(np.sqrt(weights)[:, None] * np.float64(X - means[j]), 2) ** 2
        assert held.mass[j, t] == pytest.approx(weights.sum(), 1e-4)
        assert 0.9999 * top <= held.scatter[j, t] <= 1.3 * top


def test_a_share_solves_its_inequality():
    distance, stray = np.float32(10 ** np.random.default_rng(0).uniform(-2, 2, (2, 500)))
    p = np.float64(jax.jit(_radius._shares)(distance, stray, np.float32(1)))
    assert (p[stray >= distance] > 0.99999).all()
    slack = (np.sqrt(1 - p) + stray) / (distance * np.sqrt(p))
    assert (slack > 0.95).all() and np.allclose(slack[p < 0.99], 1, atol=1e-4)


@pytest.mark.parametrize("scale", [1e33, 1e36, 1e37, 3e37])
def test_a_sigma_near_the_largest_float_gives_no_false_radius(key, scale):
    honest = np.sign(np.random.default_rng(0).standard_normal((200, 16))) + 1.5
    X, sigma = np.vstack([honest, np.zeros((1800, 16))]), np.linalg.norm(honest - honest.mean(0), 2)
    sigma *= 1.0001 * scale / 200**0.5
    found = jldme.certify(key, np.zeros((20, 16), "f4"), np.float32(scale * X), 0.1, sigma)
    assert found.status == 0 and float(found.radius) >= scale * np.linalg.norm(honest.mean(0))
    assert found.isolation[:200].mean() <= 1 and (scale > 5e36 or found.radius < np.inf)
