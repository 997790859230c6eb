"""Few rows with many columns, in a basis of their own span.

Householder's QR errs row by row, so a huge hostile row does the others no harm. A Gram matrix would
cancel.
"""

import jax.numpy as jnp
from jax import Array, lax

from jldme import _loops
from jldme._numerics import as_unit, matmul, usable_rows
from jldme._record import record
from jldme._rows._held import padding

# Narrower rows would be no quicker to search, and would each need a program of their own.
_NARROWEST = 64
# The basis must save this factor in columns to be worth finding.
_SAVING = 4
# It costs n^2 d, and the search about this many times n d for each unit of budget.
_SEARCH_COST = 200
# Reflections that are applied in one product.
_PANEL = 64


@record
class Span:
    """An `origin`, and a basis as LAPACK's reflections: their `vectors` by row, and `scales`."""

    origin: Array
    vectors: Array
    scales: Array


def span_width(n: int, d: int, units: int) -> int | None:
    """The number of columns that the rows get in their span, or `None` if that would not pay."""
    width = max(1 << (n - 1).bit_length(), _NARROWEST)
    return width if _SAVING * width <= d and n <= _SEARCH_COST * units else None


def factor(X: Array, *, width: int) -> tuple[Span, Array]:
    """The basis, and the rows' coordinates in it. Unusable rows stay unusable."""
    usable = usable_rows(X)
    sizes = jnp.where(usable, jnp.abs(X).max(-1), jnp.inf)
    # Taking off the smallest row at most doubles another, and removes what all have in common.
    origin = jnp.where(usable.any(), X[sizes.argmin()], 0)
    units = as_unit(jnp.where(usable, sizes, 1))[:, None]
    vectors, scales = jnp.linalg.qr(
        jnp.where(usable[:, None], (X - origin[None]) / units, 0).T, mode="raw"
    )
    coordinates = jnp.pad(units * jnp.tril(vectors[:, : len(X)]), ((0, 0), (0, width - len(X))))
    coordinates = jnp.where(usable[:, None], coordinates, padding(X.dtype))
    return Span(origin=origin, vectors=vectors, scales=scales), coordinates


def lift(span: Span, coordinates: Array) -> Array:
    """The points with these coordinates."""
    n, d = span.vectors.shape
    size = max(min(_PANEL, n // 8), 1)

    def reflect(i: Array, points: Array) -> Array:
        # The panels go from last to first. The final one overlaps, and skips what is done.
        start = jnp.maximum(n - (i + 1) * size, 0)
        own, columns = start + jnp.arange(size), jnp.arange(d)[None]
        vectors = lax.dynamic_slice_in_dim(span.vectors, start, size)
        vectors = jnp.where(
            columns > own[:, None], vectors, (columns == own[:, None]).astype(vectors.dtype)
        )
        scales = jnp.where(own < n - i * size, span.scales[own], 0)[:, None]
        amounts = lax.linalg.triangular_solve(
            scales * matmul(vectors, vectors.T),
            scales * matmul(vectors, points.T),
            left_side=True,
            unit_diagonal=True,
        )
        return points - matmul(amounts.T, vectors)

    units = as_unit(jnp.abs(coordinates).max(-1, keepdims=True))
    points = jnp.pad(coordinates[:, :n] / units, ((0, 0), (0, d - n)))
    return span.origin[None] + units * _loops.fori_loop(0, -(-n // size), reflect, points)
