"""Few rows with many columns, in a basis of their own span.

Cholesky's factor of the Gram matrix is the quickest way there, but it cancels where rows are nearly
dependent. So it is tested, and if it fails, Householder's QR takes over. That errs row by row, so a
huge hostile row does the others no harm. Each row is taken about the nearest of some `_origins.py`.

A TPU's QR breaks down on a matrix without full rank. So each row gets a column of its own, with an
entry far below its rounding.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._candidates import Candidates
from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import as_scale, gaussian, matmul, norm, total, unusable, usable_rows
from jldme._reductions import origins
from jldme._search.plan import Plan
from jldme._status import Status, first_failure
from jldme._weights import scrambled
from jldme.linalg._factor import cholesky, reflectors, triangular_solve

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
# The Gram matrix's basis is tested on so many Gaussian vectors, and may move them by this on average.
# One that changes a squared length by ten times as much passes with chance 1e-7.
_TRIALS, _DISTORTION = 8, 5e-3


@record
class Span:
    """The rows' `coordinates` over their scales, and a basis in panels of `vectors`.

    If it is `by_gram`, the vectors are the scaled rows, and the coordinates are their Cholesky factor.
    Otherwise panel i reflects a row x to `x - (x @ vectors[i].T) @ mixing[i] @ vectors[i]`.
    """

    coordinates: Array
    vectors: Array
    mixing: Array
    by_gram: Array


@record
class Frame:
    """The way back from coordinates.

    Attributes:
        span: The basis.
        tree: The origins.
        places: Which rows those are.
        points: Their coordinates.
        blurred: Whether rounding has put the bound in doubt.
    """

    span: Span
    tree: origins.Origins
    places: Array
    points: Array
    blurred: Array


def width_for(n: int, room: int, plan: Plan) -> int | None:
    """The number of columns for the span of n rows, or of up to `room`; `None` if it would not pay."""
    width = max(room, _NARROWEST)
    pays = _SAVING * width <= plan.dim and n <= _SEARCH_COST * plan.units
    return width if plan.fast and pays else None


def _reflected(rows: Array, vectors: Array, mixing: Array) -> Array:
    return rows - matmul(matmul(matmul(rows, vectors.T), mixing), vectors)


def _panel(rows: Array, start: Array) -> tuple[Array, Array, Array]:
    """The reflections that clear the rows beyond the diagonal from column `start`, and what is left."""
    size, columns = len(rows), jnp.arange(rows.shape[1])[None]
    rest = jnp.where(columns < rows.shape[1] - start, jnp.roll(rows, -start, axis=1), 0)
    raw, scales = reflectors(rest.T)
    own = jnp.arange(size)[:, None]
    vectors = jnp.roll(jnp.where(columns > own, raw, (columns == own).astype(raw.dtype)), start, 1)
    overlaps = scales[:, None] * matmul(vectors, vectors.T)
    mixing = triangular_solve(overlaps, jnp.diag(scales), left_side=True, unit_diagonal=True)
    return vectors, mixing, jnp.tril(raw[:, :size])


def _length(row: Array) -> Array:
    """`norm`, with its long sum as a product."""
    scale = as_scale(jnp.abs(row).max())
    return scale * jnp.sqrt(total(jnp.square(row * (1 / scale))))


def _first_copies(X: Array) -> Array:
    """For each row, the first that equals it. Fingerprints and largest values suggest which."""
    places, d = jnp.arange(len(X)), X.shape[1]
    salt = scrambled(jnp.arange(d, dtype=jnp.uint32))

    def marks(i: Array) -> tuple[Array, Array]:
        """Sums of integers wrap round, and come out the same in any order."""
        bits = lax.bitcast_convert_type(X[i].astype(jnp.float32), jnp.uint32)
        fingerprint = scrambled(jnp.where(X[i] == 0, 0, bits) ^ salt).sum(dtype=jnp.uint32)
        return fingerprint, jnp.abs(X[i]).max()

    prints, sizes = loops.map_in_batches(marks, places, d)
    first = ((prints[:, None] == prints[None]) & (sizes[:, None] == sizes[None])).argmax(-1)

    def confirmed(first: Array) -> Array:
        same = loops.map_in_batches(lambda i: (X[first[i]] == X[i]).all(), places, d)
        return jnp.where(same, first, places)

    return loops.update_if((first != places).any(), confirmed, first)


def _gram(panels: Array) -> Array:
    """Its lower triangle, which is all that is read. The rows' own columns would add nothing."""
    count, size, columns = panels.shape

    def panel(i: Array) -> Array:
        return lax.dynamic_slice(panels, (i, 0 * i, 0 * i), (1, size, columns - count * size))[0]

    def add_row(i: Array, gram: Array) -> Array:
        left = panel(i)

        def add_pair(j: Array, gram: Array) -> Array:
            return lax.dynamic_update_slice(gram, matmul(left, panel(j).T), (size * i, size * j))

        return loops.fori_loop(0 * i, i + 1, add_pair, gram)

    return loops.fori_loop(0, count, add_row, jnp.zeros((count * size,) * 2, panels.dtype))


def _in_rows(points: Array, lower: Array) -> Array:
    """The weights on the rows that give the points with these coordinates."""
    return triangular_solve(lower, points, lower=True)


def _by_gram(key: Array, panels: Array, distinct: Array) -> tuple[Array, Array]:
    """Cholesky's factor, and whether the basis that it implies is orthonormal."""
    rows = panels.reshape(len(distinct), -1)
    lower = cholesky(_gram(panels) + jnp.diag((~distinct).astype(rows.dtype)))
    trials = jnp.where(distinct[None], gaussian(key, (_TRIALS, len(rows)), rows.dtype), 0)
    products = matmul(rows, matmul(_in_rows(trials, lower), rows).T)
    back = triangular_solve(lower, products, left_side=True, lower=True)
    sound = norm(norm(back.T - trials)) <= _TRIALS**0.5 * _DISTORTION
    return jnp.where(sound, lower, 0), sound


def _reflect_panel(i: Array, span: Span) -> Span:
    size = span.vectors.shape[1]
    rows = loops.fori_loop(
        0, i, lambda j, rows: _reflected(rows, span.vectors[j], span.mixing[j]), span.vectors[i]
    )
    start, columns = i * size, jnp.arange(len(span.coordinates), dtype=i.dtype)
    vectors, mixing, corner = _panel(rows, start)
    before = jnp.where(columns[None] < start, rows[:, : len(columns)], 0)
    own = lax.dynamic_update_slice_in_dim(before, corner, start, axis=1)
    return dataclasses.replace(
        span,
        coordinates=lax.dynamic_update_slice_in_dim(span.coordinates, own, start, axis=0),
        vectors=span.vectors.at[i].set(vectors),
        mixing=span.mixing.at[i].set(mixing),
    )


def _factorised(key: Array, rows: Array, distinct: Array) -> Span:
    """The span of rows of length 1, and of length 0 where they are not `distinct`."""
    n = len(rows)
    size = min(1 << ((n - 1) // _PANELS).bit_length(), _WIDEST_PANEL)
    panels, spare = -(-n // size), -n % size
    apart = jnp.finfo(rows.dtype).eps ** 2 * jnp.eye(n + spare, dtype=rows.dtype)
    vectors = jnp.hstack([jnp.pad(rows, ((0, spare), (0, 0))), apart]).reshape(panels, size, -1)
    lower, by_gram = _by_gram(key, vectors, jnp.pad(distinct, (0, spare)))
    mixing = jnp.zeros((panels, size, size), rows.dtype)
    span = Span(coordinates=lower, vectors=vectors, mixing=mixing, by_gram=by_gram)
    return loops.fori_loop(0, jnp.where(by_gram, 0, panels), _reflect_panel, span)


def _choose_origins(
    key: Array, X: Array, units: int
) -> tuple[origins.Balls, origins.Origins, Array]:
    """The balls, the tree of origins, and which rows those are."""
    usable = usable_rows(X)

    def distances(point: Array) -> Array:
        # In batches, the differences are never stored whole.
        lengths = loops.map_in_batches(
            lambda i: _length(X[i] - point), jnp.arange(len(X)), len(point)
        )
        return jnp.where(usable, lengths, jnp.inf)

    # Taking off the shortest row at most doubles another, and removes what all have in common.
    root = distances(jnp.zeros_like(X[0])).argmin().astype(jnp.int32)
    probes, lengths = origins.draw_rows(key, usable, units), distances(X[root])
    rows = jnp.where(usable[:, None], (X - X[root][None]) / as_scale(lengths)[:, None], 0)

    def from_probe(j: Array) -> Array:
        return distances(X[probes[j]])

    balls = origins.find_balls(probes, (rows[probes], rows), lengths, from_probe, units)
    tree = origins.choose_origins(balls, lengths, from_probe, most=len(probes))
    return balls, tree, probes[tree.source].at[0].set(root)


def factor(key: Array, X: Array, *, width: int, units: int) -> tuple[Array, Frame, Array]:
    """A new key, the frame, and the coordinates. Unusable rows stay unusable, and copies exact."""
    n, (key, probe_key, test_key) = len(X), jax.random.split(key, 3)
    balls, tree, places = _choose_origins(probe_key, X, units)
    numbers = jnp.arange(len(places), dtype=jnp.int32)
    in_tree = jnp.where((numbers > 0) & (numbers < tree.count), places, n)
    usable, about, lengths = tree.distances < jnp.inf, places[tree.labels], tree.distances
    first = _first_copies(X)
    own = usable & (lengths > 0)

    # An origin has no offset from itself. So its row holds the edge to it, and those rows come first.
    edge_lengths = loops.fori_loop(
        jnp.int32(1),
        tree.count,
        lambda i, known: known.at[i].set(_length(X[places[i]] - X[places[tree.parent[i]]])),
        jnp.zeros(len(places), X.dtype),
    )
    about = about.at[in_tree].set(places[tree.parent], mode="drop")
    scales = as_scale(lengths.at[in_tree].set(edge_lengths, mode="drop"))[:, None]
    distinct = (own & (first == jnp.arange(n))).at[in_tree].set(True, mode="drop")
    order = jnp.argsort(jnp.full(n, n + 1, jnp.int32).at[in_tree].set(numbers, mode="drop"))
    rows = jnp.where(distinct[order, None], (X[order] - X[about[order]]) / scales[order], 0)
    span = _factorised(test_key, rows, distinct[order])

    spare = (0, 0), (0, width - len(span.coordinates))
    steps = jnp.pad(scales * span.coordinates[jnp.argsort(order)], spare)
    edges = jnp.where(in_tree[:, None] < n, steps[places], 0)
    offsets, points = jnp.where(own[:, None], steps[first], 0), origins.positions(tree, edges)
    blurred = origins.is_blurred(balls, tree, points, edges, offsets[balls.probes])
    frame = Frame(span=span, tree=tree, places=places, points=points, blurred=blurred)
    coordinates = points[tree.labels[first]] + offsets
    return key, frame, jnp.where(usable[:, None], coordinates, unusable(X.dtype))


def lift(frame: Frame, X: Array, coordinates: Array) -> tuple[Array, Array]:
    """The points with these coordinates, and how far rounding may have moved each."""
    span, home = frame.span, origins.nearest_origins(frame.tree, frame.points, coordinates)
    (panels, size, columns), eps = span.vectors.shape, jnp.finfo(coordinates.dtype).eps
    coordinates, d = coordinates - frame.points[home], X.shape[1]
    scales = as_scale(jnp.abs(coordinates).max(-1, keepdims=True))
    scaled = coordinates[:, : panels * size] / scales

    def undo(i: Array, points: Array) -> Array:
        return _reflected(points, span.vectors[panels - 1 - i], span.mixing[panels - 1 - i].T)

    def combine(points: Array) -> Array:
        weights = _in_rows(points[:, : panels * size], span.coordinates)
        return matmul(weights, span.vectors.reshape(-1, columns))

    points = jnp.pad(scaled, ((0, 0), (0, d)))
    points = loops.fori_loop(0, jnp.where(span.by_gram, 0, panels), undo, points)
    offsets = scales * loops.update_if(span.by_gram, combine, points)[:, :d]
    points = X[frame.places[home]] + offsets
    in_the_sum = norm(jnp.minimum(eps * jnp.abs(points), jnp.abs(offsets)))
    return points, norm(_ROUNDING * eps * coordinates) + in_the_sum


def lift_list(frame: Frame, X: Array, found: Candidates) -> Candidates:
    """A list that was found in the span, in the columns of X."""
    means, rounding = lift(frame, X, found.means)
    # Exact copies have no spread, and must still be within reach.
    reach = jnp.where(found.reach > 0, found.reach + rounding, found.reach)
    return dataclasses.replace(
        found,
        means=jnp.where(found.valid[:, None], means, means[:1]),
        reach=jnp.where(found.valid, reach, reach[0]),
        status=first_failure(
            (found.status != Status.SUCCESS, found.status), (frame.blurred, Status.BLURRED)
        ),
    )
