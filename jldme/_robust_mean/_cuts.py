"""Cuts: a rule that drops the rows which plainly stand apart, and keeps all others whole.

The filter also thins the honest rows' tails, which costs accuracy on clean data. The cuts do not, and
they apply to rows outside the sample. They are a heuristic, and the filter has the last word.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._internal import loops
from jldme._internal.records import choose, record, take
from jldme._numerics import Matrix, as_scale, divide, matmul
from jldme._robust_mean._filter import Fit
from jldme._robust_mean._spectrum import COLUMNS, median, spectrum

MOST_CUTS = 6
# The scores at which a cut may lie, over their median. Lengths grow by a tenth from one to the next,
# and then by ever more.
_EDGES = np.r_[1.21 ** np.arange(16), 21 * 2.0 ** np.arange(12), 1e5 * 16.0 ** np.arange(5)]
# A band is a dip if a farther one holds more rows by so many standard errors.
_ERRORS = 3.0
# Rows beyond this many median scores need no dip, if they make most of the variance...
_REMOTE = 64.0
# ...and score this many traces. Among few rows, any long one makes most of the top variance.
_LONG = 25.0


@record
class Cuts:
    """Cut t keeps the rows with `|z sketches[t] - centres[t]|^2 <= limits[t]`."""

    sketches: Array
    centres: Array
    limits: Array

    def keep(self, rows: Matrix) -> Array:
        columns = self.sketches.transpose(1, 0, 2).reshape(rows.shape[1], -1)
        squares = jnp.square(matmul(rows, columns) - self.centres.reshape(1, -1))
        scores = matmul(squares, np.repeat(np.eye(MOST_CUTS, dtype=rows.dtype), COLUMNS, axis=0))
        return (scores <= self.limits[None]).all(-1)


def _limit(scores: Array, kept: Array, spare: Array, trace: Array) -> Array:
    """The score in the deepest dip, with at most `spare` of the kept rows beyond; else infinity."""
    edges = as_scale(median(scores, kept)) * _EDGES.astype(kept.dtype)
    beyond, blame = matmul(
        (scores[None] > edges[:, None]).astype(kept.dtype), jnp.stack([kept, kept * scores], -1)
    ).T
    # Each band runs from the edge before to the edge after.
    bands = jnp.append(kept.sum(), beyond[:-1]) - jnp.append(beyond[1:], 0)
    farther = jax.lax.cummax(bands, reverse=True)
    dip = farther - bands > _ERRORS * jnp.sqrt(farther + bands)
    remote = (_EDGES >= _REMOTE) & (edges >= _LONG * trace) & (blame > matmul(kept, scores) / 2)
    depth = jnp.where((dip | remote) & (beyond <= spare) & (beyond > 0), bands, jnp.inf)
    return jnp.where(depth.min() < jnp.inf, edges[depth.argmin()], jnp.inf)


@record
class _Cutting:
    """The `cuts` after some `turns`, the rows `kept`, their `fit` before the last, and if it `cut`."""

    cuts: Cuts
    kept: Array
    fit: Fit
    turns: Array
    cut: Array


def find_cuts(
    key: Array, rows: Matrix, kept: Array, fewest: Array, trace: Array
) -> tuple[Cuts, Fit]:
    """The cuts, and the fit of the `kept` rows that pass. They leave no fewer than `fewest`.

    `trace` is that of the filter's weights.
    """

    def turn(state: _Cutting) -> _Cutting:
        kept, seen = state.kept, spectrum(jax.random.fold_in(key, state.turns), rows, state.kept)
        scores, limit = seen.scores, _limit(seen.scores, kept, kept.sum() - fewest, trace)
        # The last turn only looks.
        limit = jnp.where(state.turns < MOST_CUTS, limit, jnp.inf)
        now = jnp.arange(MOST_CUTS, dtype=jnp.int32) == state.turns
        new = Cuts(sketches=seen.sketch, centres=seen.centre, limits=limit)
        return _Cutting(
            cuts=choose(now, take(new, None), state.cuts),
            kept=jnp.where(scores <= limit, kept, 0),
            fit=Fit(weights=divide(kept, kept.sum()), mean=seen.mean, variance=seen.variance),
            turns=state.turns + 1,
            cut=limit < jnp.inf,
        )

    sketches = jnp.zeros((MOST_CUTS, rows.shape[1], COLUMNS), rows.dtype)
    start = _Cutting(
        cuts=Cuts(sketches=sketches, centres=sketches[:, 0], limits=sketches[:, 0, 0] + jnp.inf),
        kept=kept,
        fit=Fit(weights=kept, mean=sketches[0, :, 0], variance=kept[0]),
        turns=jnp.int32(0),
        cut=jnp.array(True),
    )
    end = loops.while_loop(lambda state: state.cut, turn, start)
    return end.cuts, end.fit
