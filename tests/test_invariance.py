"""Every entry point keeps its bound, for every form of rows, under each change in `invariance.py`.

Set INVARIANCE_SEED to try other data and keys.
"""

import dataclasses
import functools
import os
from collections.abc import Callable

import invariance
import jax
import numpy as np
import pytest
from jax.experimental import sparse as jax_sparse

import jldme
from jldme.optax import robust_aggregate

pytestmark = pytest.mark.optimised

SEED = int(os.environ.get("INVARIANCE_SEED", 0))
MAJORITY = 0.8
# The honest rows stand well apart, so an error above this many sigmas is a fault.
LIMIT = 0.2
# Nine trusted rows cannot tell entries apart that lie closer together than about this.
PICK_LIMIT = 1.0


def as_tree(X):
    return {"a": X[:, :6].reshape(-1, 2, 3), "b": X[:, 6:]}


def as_bcsr(X):
    return jax_sparse.BCSR.from_scipy_sparse(invariance.as_sparse(X))


def flat(means):
    if isinstance(means, dict):
        return np.concatenate([means["a"].reshape(*means["b"].shape[:-1], 6), means["b"]], axis=-1)
    return np.asarray(means)


@dataclasses.dataclass(frozen=True)
class Form:
    """A shape, the list's alpha, how the rows are held, and whether with `jit` and with weights."""

    n: int
    d: int
    alpha: float
    hold: Callable = np.asarray
    traced: bool = False
    weighted: bool = False

    def cases(self, alpha):
        cases = invariance.cases(SEED, self.n, self.d, alpha, self.weighted)
        # These calls take a second each. The seed picks a third.
        return cases[(SEED + 2) % 3 :: 3] if self.hold is as_bcsr else cases

    @functools.cache  # noqa: B019 - The forms live as long as the module.
    def function(self, name, **static):
        function = getattr(jldme.tree if self.hold is as_tree else jldme, name)
        function = functools.partial(function, **static)
        return jax.jit(function) if self.traced else function


TALL, WIDE, SPARSE = (2000, 16, 0.1), (50, 5000, 0.2), (1000, 1000, 0.25)
FORMS = {
    "tall": Form(*TALL),
    "tall, traced": Form(*TALL, traced=True),
    "wide": Form(*WIDE),
    "wide, traced, weighted": Form(*WIDE, traced=True, weighted=True),
    "sparse": Form(*SPARSE, invariance.as_sparse),
    "sparse, weighted": Form(*SPARSE, as_bcsr, weighted=True),
    "tree": Form(*TALL, as_tree),
    "streamed": Form(*TALL, invariance.Store),
    "tree, weighted": Form(*TALL, as_tree, weighted=True),
    "streamed, weighted": Form(*TALL, invariance.Store, weighted=True),
}
# These forms need no program that other tests do not compile anyway.
QUICK = "tall", "tree", "streamed", "tree, weighted", "streamed, weighted"
forms = pytest.mark.parametrize(
    "form",
    [
        pytest.param(form, id=name, marks=() if name in QUICK else pytest.mark.slow)
        for name, form in FORMS.items()
    ],
)


def failures(cases, holds):
    """The changes for which `holds(key, case)` fails, with what it found."""
    outcomes = {
        name: holds(jax.random.key(1000 * SEED + i), case) for i, (name, case) in enumerate(cases)
    }
    return {name: found for name, (fine, *found) in outcomes.items() if not fine}


@forms
def test_the_list_and_its_labels_and_its_pick(form):
    def holds(key, case):
        X = form.hold(case.X)
        found = form.function("output_list", alpha=form.alpha)(key, X, weights=case.weights)
        errors = case.distances(flat(found.means)) / case.sigma
        # A heavy sparse row stands apart in the subspace, as its copies would, and may be left out.
        # By resilience, the heaviest two then move the mean by no more than this.
        heavy = np.sort(case.shares)[-2:].sum() if form.hold is as_bcsr else 0
        limit = max(LIMIT, (heavy / (1 - heavy)) ** 0.5)
        labels = np.asarray(form.function("assign")(found, X))[case.group == 0]
        labelled = np.mean((labels >= 0) & (errors[labels] <= limit))
        picked = errors[form.function("select")(found, form.hold(case.honest[:9]))]
        fine = (
            found.status == 0
            and errors.min() <= limit
            and picked <= PICK_LIMIT
            and labelled >= 0.98
        )
        return fine, int(found.status), errors.min(), picked, labelled

    assert not failures(form.cases(form.alpha), holds)


@forms
def test_one_mean(form):
    def holds(key, case):
        found = form.function("robust_mean", alpha=MAJORITY)(
            key, form.hold(case.X), weights=case.weights
        )
        error = case.distances(flat(found.mean)) / case.sigma
        return found.status == 0 and error <= (1 / MAJORITY - 1) ** 0.5, int(found.status), error

    assert not failures(form.cases(MAJORITY), holds)


@forms
def test_a_certificate_is_true(form):
    """The list is one row of each group, and the honest entry is pushed away."""

    def holds(key, case):
        groups, first = np.unique(case.group, return_index=True)
        means = np.resize(case.X[first[groups >= 0]], (10, form.d))
        means[case.distances(means) < 100 * case.sigma, 7] += 1000 * case.sigma
        listed = as_tree(means) if form.hold is as_tree else means
        certify, sigma = form.function("certify", alpha=form.alpha), 1.001 * case.sigma
        found = certify(
            key, listed, form.hold(case.X), sigma=np.float32(sigma), weights=case.weights
        )
        ratio = float(found.radius) / case.distances(means).min()
        return found.status == 0 and ratio >= 1, int(found.status), ratio

    assert not failures(form.cases(form.alpha), holds)


@pytest.mark.parametrize(
    ("alpha", "weighted"), [(WIDE[2], False), (MAJORITY, False), (MAJORITY, True)]
)
@pytest.mark.slow
def test_the_aggregator(alpha, weighted):
    aggregate = robust_aggregate(alpha, key=jax.random.key(SEED))

    def holds(key, case):
        # A gradient is picked by its angle, so the list is judged where the honest one alone fits.
        clean = {"trusted": case.honest[:3]} if alpha < 0.5 else {"weights": case.weights}
        step, state = aggregate.update(case.X, aggregate.init(case.X[0]), case.X[0], **clean)
        error = case.distances(step) / case.sigma
        mean = np.float64(case.honest).mean(0)
        along = np.float64(step) @ mean / (mean @ mean)
        fine = error <= 0.5 or (alpha < 0.5 and abs(along - 1) < 0.01)
        return fine and not state.was_safe, int(state.status), error

    assert not failures(invariance.cases(SEED, *WIDE[:2], alpha, weighted), holds)
