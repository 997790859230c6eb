"""Few rows with many columns, in a basis of their own span.

Householder's QR errs row by row, so a huge hostile row does the others no harm. A Gram matrix would
cancel.

A TPU's QR breaks down on a matrix without full rank. So each row gets a column of its own, with an
entry far below its rounding.
"""

import jax.numpy as jnp
from jax import Array, lax

from jldme._internal import loops
from jldme._internal.records import record
from jldme._internal.rows import padded_size, padding
from jldme._numerics import as_scale, matmul, norm, usable_rows
from jldme.stages._plan import Plan

# Narrower rows would be no quicker to search, and would each need a program of their own.
_NARROWEST = 64
# The basis must save this factor in columns to be worth finding.
_SAVING = 4
# It costs n^2 d, and the search about this many times n d for each unit of budget.
_SEARCH_COST = 200
# A point comes back from the span within this many epsilons of its length there. Rows of equal
# values round worst, by up to 600, since their errors do not cancel.
_ROUNDING = 2048
# Rows are reflected in so many panels, which bounds scratch memory, of at most so many rows.
_PANELS, _WIDEST_PANEL = 8, 256


@record
class Span:
    """An `origin`, and a basis as panels of reflections.

    Panel i takes a row x to `x - (x @ vectors[i].T) @ mixing[i] @ vectors[i]`.
    """

    origin: Array
    vectors: Array
    mixing: Array


@record
class _Factors:
    """The `span` and the `coordinates` of the panels so far."""

    span: Span
    coordinates: Array


def span_width(n: int, plan: Plan) -> int | None:
    """The number of columns that the rows get in their span, or `None` if that would not pay."""
    width = max(padded_size(n, plan.dim), _NARROWEST)
    return width if _SAVING * width <= plan.dim and n <= _SEARCH_COST * plan.units else None


def _reflected(rows: Array, vectors: Array, mixing: Array) -> Array:
    return rows - matmul(matmul(matmul(rows, vectors.T), mixing), vectors)


def _panel(rows: Array, start: Array) -> tuple[Array, Array, Array]:
    """The reflections that clear the rows beyond the diagonal from column `start`, and what is left."""
    size, columns = len(rows), jnp.arange(rows.shape[1])[None]
    rest = jnp.where(columns < rows.shape[1] - start, jnp.roll(rows, -start, axis=1), 0)
    raw, scales = jnp.linalg.qr(rest.T, mode="raw")
    own = jnp.arange(size)[:, None]
    vectors = jnp.roll(jnp.where(columns > own, raw, (columns == own).astype(raw.dtype)), start, 1)
    overlaps = scales[:, None] * matmul(vectors, vectors.T)
    mixing = lax.linalg.triangular_solve(
        overlaps, jnp.diag(scales), left_side=True, unit_diagonal=True
    )
    return vectors, mixing, jnp.tril(raw[:, :size])


def _first_copies(X: Array, origin: Array, scales: Array) -> Array:
    """For each row, the first that equals it. Scales and fingerprints suggest which."""
    places, d = jnp.arange(len(X)), X.shape[1]
    weights = jnp.cos(jnp.arange(d, dtype=X.dtype))

    def fingerprint(i: Array) -> Array:
        offsets = jnp.where(scales[i] < jnp.inf, (X[i] - origin) / scales[i], 0)
        return (offsets * weights).sum()

    prints = loops.map_in_batches(fingerprint, places, d)
    first = ((prints[:, None] == prints[None]) & (scales == scales.T)).argmax(-1)
    same = loops.map_in_batches(lambda i: (X[first[i]] == X[i]).all(), places, d)
    return jnp.where(same, first, places)


def factor(X: Array, *, width: int) -> tuple[Span, Array]:
    """The basis, and the rows' coordinates in it. Unusable rows stay unusable, and copies exact."""
    (n, d), usable = X.shape, usable_rows(X)
    sizes = jnp.where(usable, jnp.abs(X).max(-1), jnp.inf)
    # Taking off the smallest row at most doubles another, and removes what all have in common.
    origin = jnp.where(usable.any(), X[sizes.argmin()], 0)
    scales = as_scale(jnp.where(usable, jnp.abs(X - origin[None]).max(-1), 1))[:, None]
    first = _first_copies(X, origin, jnp.where(usable[:, None], scales, jnp.inf))
    size = min(1 << ((n - 1) // _PANELS).bit_length(), _WIDEST_PANEL)
    panels = -(-n // size)

    def add_panel(i: Array, state: _Factors) -> _Factors:
        span, start = state.span, i * size
        own = start + jnp.arange(size, dtype=start.dtype)
        real = (usable[own] & (own < n))[:, None]
        rows = jnp.where(real, (X[own] - origin[None]) / scales[own], 0)
        apart = jnp.arange(d + width, dtype=own.dtype)[None] == d + own[:, None]
        rows = jnp.where(apart, jnp.finfo(X.dtype).eps ** 2, jnp.pad(rows, ((0, 0), (0, width))))
        rows = loops.fori_loop(
            0, i, lambda j, rows: _reflected(rows, span.vectors[j], span.mixing[j]), rows
        )
        vectors, mixing, corner = _panel(rows, start)
        before = jnp.where(jnp.arange(width, dtype=start.dtype)[None] < start, rows[:, :width], 0)
        coordinates = lax.dynamic_update_slice_in_dim(before, corner, start, axis=1)
        return _Factors(
            span=Span(
                origin=origin,
                vectors=span.vectors.at[i].set(vectors),
                mixing=span.mixing.at[i].set(mixing),
            ),
            coordinates=state.coordinates.at[i].set(coordinates),
        )

    vectors, mixing, blank = (
        jnp.zeros((panels, size, k), X.dtype) for k in (d + width, size, width)
    )
    empty = _Factors(span=Span(origin=origin, vectors=vectors, mixing=mixing), coordinates=blank)
    end = loops.fori_loop(0, panels, add_panel, empty)
    coordinates = scales * end.coordinates.reshape(-1, width)[first]
    return end.span, jnp.where(usable[:, None], coordinates, padding(X.dtype))


def lift(span: Span, coordinates: Array) -> tuple[Array, Array]:
    """The points with these coordinates, and how far rounding may have moved each."""
    (panels, _, columns), eps = span.vectors.shape, jnp.finfo(coordinates.dtype).eps

    def undo(i: Array, points: Array) -> Array:
        return _reflected(points, span.vectors[panels - 1 - i], span.mixing[panels - 1 - i].T)

    scales = as_scale(jnp.abs(coordinates).max(-1, keepdims=True))
    points = jnp.pad(coordinates / scales, ((0, 0), (0, columns - coordinates.shape[1])))
    offsets = scales * loops.fori_loop(0, panels, undo, points)[:, : len(span.origin)]
    points = span.origin[None] + offsets
    in_the_sum = norm(jnp.minimum(eps * jnp.abs(points), jnp.abs(offsets)))
    return points, norm(_ROUNDING * eps * coordinates) + in_the_sum
