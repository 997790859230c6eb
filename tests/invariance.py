"""Rows in every form, and changes to them that must not move an answer's error.

The honest rows come first until a change permutes them, and their share is exactly alpha.
"""

import dataclasses
import functools

import numpy as np
from scipy import sparse

# The last columns are blank, so that a change can fill them.
BLANK = 3
# Sparse matrices get explicit zeros up to this count, so that they share their programs.
STORED = 60_000


@dataclasses.dataclass(frozen=True)
class Case:
    """`(n, d)` rows, each row's `group`, and the `scale` that they were given. Group 0 is honest.

    Rows with `weights` of 0 are in group -1.
    """

    X: np.ndarray
    group: np.ndarray
    scale: float = 1.0
    weights: np.ndarray | None = None

    @property
    def honest(self):
        return self.X[self.group == 0]

    @functools.cached_property
    def offsets(self):
        """Taken from one honest row, since even a float64 mean would round at the size of 1e30."""
        return np.float64(self.honest) - self.honest[0]

    @functools.cached_property
    def shares(self):
        own = np.ones(len(self.honest)) if self.weights is None else self.weights[self.group == 0]
        return own / own.sum()

    @functools.cached_property
    def sigma(self):
        rows = self.offsets - self.shares @ self.offsets
        return np.linalg.norm(np.sqrt(self.shares)[:, None] * rows, 2)

    def distances(self, means):
        """From each mean to the honest one."""
        gaps = np.float64(means) - self.honest[0] - self.shares @ self.offsets
        return np.nan_to_num(np.linalg.norm(gaps, axis=-1), nan=np.inf)

    def with_rows(self, X, **changes):
        return dataclasses.replace(self, X=np.float32(X), **changes)


def groups(rng, n, d, alpha):
    """Look-alike groups of `alpha n` rows, 30 to 100 sigma apart. Rows of 1,000 columns are sparse."""
    group = np.arange(n) // round(alpha * n)
    X = rng.standard_normal((n, d))
    if d == 1000:
        X *= 7 * (rng.random((n, d)) < 0.02)
    X[:, -BLANK:] = 0
    X[np.arange(n), group] += rng.uniform(30, 100) * Case(X, group).sigma
    return Case(np.float32(X), group)


def shifted(rng, case):
    """Sparse rows stay so: they are moved in the columns of their groups alone."""
    columns = np.arange(case.X.shape[1]) < (5 if case.X.shape[1] == 1000 else np.inf)
    return case.with_rows(case.X + 1e4 * case.scale * columns * rng.standard_normal(len(columns)))


def scaled(factor):
    return lambda rng, case: case.with_rows(case.X * factor, scale=case.scale * factor)


def permuted(rng, case):
    order = rng.permutation(len(case.X))
    return case.with_rows(case.X[order], group=case.group[order])


def constant_columns(size, shared=True):
    """Unless they are `shared`, each group has constants of its own."""

    def change(rng, case):
        X, values = case.X.copy(), size * rng.uniform(-2, 2, (len(case.X), BLANK))
        X[:, -BLANK:] = values[0 if shared else case.group]
        return case.with_rows(X)

    return change


def hostile_rows_at(size, count=None):
    """All hostile rows, or so many, keep their nonzeros' places and signs, and get this size."""

    def change(rng, case):
        X, hostile = case.X.copy(), np.flatnonzero(case.group)[:count]
        X[hostile] = size * np.sign(X[hostile])
        return case.with_rows(X)

    return change


def hostile_copies_of(size):
    def change(rng, case):
        row = size * np.sign(case.X[case.group.argmax()])
        return case.with_rows(np.where(case.group[:, None] > 0, row[None], case.X))

    return change


def weighted(rng, case):
    """Uneven weights at any scale. Each group keeps its share, though a tenth of its rows are absent.

    No row holds a quarter of its group, which would make it a core. `test_row_weights.py` has those.
    """
    X, weights, group = case.X.copy(), rng.lognormal(size=len(case.X)), case.group.copy()
    for j in np.unique(case.group):
        own = np.flatnonzero(case.group == j)
        absent = rng.choice(own, len(own) // 10, replace=False)
        X[absent, 0], weights[absent], group[absent] = rng.choice([np.nan, 1e30, 0]), 0, -1
        while weights[own].max() > weights[own].sum() / 5:
            weights[own] **= 0.9
        weights[own] /= weights[own].mean()
    return case.with_rows(X, group=group, weights=weights * 10 ** rng.uniform(-30, 30))


# Values beyond 8.5e37 make a row unusable, so the largest hostile rows come in both kinds.
CHANGES = {
    "none": (),
    "shift": (shifted,),
    "tiny scale": (scaled(1e-30),),
    "huge scale": (scaled(1e30),),
    "permutation": (permuted,),
    "constant columns": (constant_columns(1e9),),
    "huge constant columns": (constant_columns(1e30), permuted),
    "constants for each group": (constant_columns(1e12, shared=False), permuted),
    "constants and one zero row": (constant_columns(1e9), hostile_rows_at(0, count=1)),
    "constants and hostile rows at zero": (constant_columns(1e20), hostile_rows_at(0), permuted),
    "constants and hostile rows at 1e-38": (constant_columns(1e9), hostile_rows_at(2e-38)),
    "constants at a tiny scale": (scaled(1e-30), constant_columns(1e9), hostile_rows_at(1, 1)),
    "shift and hostile rows at zero": (shifted, hostile_rows_at(0)),
    "hostile rows at zero": (hostile_rows_at(0),),
    "hostile rows at 1e-38": (hostile_rows_at(2e-38), permuted),
    "hostile rows at 1e13": (hostile_rows_at(1e13),),
    "hostile rows at 5e37": (hostile_rows_at(5e37), permuted),
    "hostile rows at 1e38": (hostile_rows_at(1e38),),
    "hostile copies at 1e30": (hostile_copies_of(1e30),),
    "hostile copies at 5e37, tiny scale": (scaled(1e-30), hostile_copies_of(5e37), permuted),
}


@functools.lru_cache(4)
def cases(seed, n, d, alpha, with_weights=False):
    """Each change's name, and its case. Several forms share them."""
    named = []
    for i, (name, changes) in enumerate(CHANGES.items()):
        rng = np.random.default_rng([seed, i])
        case = groups(rng, n, d, alpha)
        for change in changes + (weighted,) * with_weights:
            case = change(rng, case)
        named.append((name, case))
    return named


class Store:
    """Rows that can be read only by slices, like a data set in a file."""

    def __init__(self, X):
        self.rows, self.shape, self.dtype = X, X.shape, X.dtype

    def __getitem__(self, index):
        assert isinstance(index, slice)
        return self.rows[index]


def as_sparse(X, stored=STORED):
    """A CSR matrix with explicit zeros up to a common count."""
    X = sparse.coo_array(X, dtype=np.float32)
    blank = np.flatnonzero(X.toarray() == 0)[: max(stored - X.nnz, 0)]
    places = np.hstack([X.coords, np.divmod(blank, X.shape[1])])
    values = np.r_[X.data, np.zeros(len(blank), "f")]
    return sparse.coo_array((values, tuple(places)), X.shape).tocsr()
