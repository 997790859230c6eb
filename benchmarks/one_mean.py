"""The error and the time of `robust_mean`, beside the usual estimators and `output_list`.

python benchmarks/one_mean.py [seed]
"""

import functools
import itertools
import secrets
import sys

import jax
import numpy as np
from timing import hardware, timed

import jldme
from jldme.datasets import ATTACKS, LAWS, contaminated


def hidden(distance):
    """Rows like the honest ones, but for one column, where they all agree."""

    def attack(rng, inliers, count, alpha):
        return np.c_[np.full(count, distance), rng.standard_normal((count, inliers.shape[1] - 1))]

    return attack


def usable(X):
    """The peers are spared the rows that would overflow."""
    return X[(np.abs(X) < 1e15).all(1)]


def geometric_median(X, alpha, seed):
    """Weiszfeld's iteration."""
    centre = X.mean(0)
    for _ in range(100):
        distances = np.maximum(np.linalg.norm(X - centre, axis=1), 1e-6)
        centre, before = (1 / distances) @ X / (1 / distances).sum(), centre
        if np.linalg.norm(centre - before) < 1e-4 * np.median(distances):
            break
    return centre


def spectral_filter(X, alpha, seed):
    """Drop the rows farthest out along the top direction, a tenth of the hostile number at a time."""
    step = max(round((1 - alpha) * len(X) / 10), 1)
    for _ in range(10):
        rows = X - X.mean(0)
        along = rows @ np.linalg.eigh(rows.T @ rows)[1][:, -1]
        X = X[np.argpartition(np.abs(along - np.median(along)), len(X) - step)[:-step]]
    return X.mean(0)


PEERS = {
    "coordinate median": lambda X, alpha, seed: np.median(X, 0),
    "geometric median": geometric_median,
    "spectral filter": spectral_filter,
}


def ours(X, alpha, seed):
    return jldme.robust_mean(jax.random.key(seed), X, alpha).mean


def errors(first_seed, eps):
    """In units of sigma * sqrt(eps / (1 - eps)), at 2,000 x 100."""
    found = {name: [] for name in ("robust_mean", *PEERS)}
    cases = itertools.product([*ATTACKS, *map(hidden, (1, 2, 3, 5, 10))], LAWS)
    for seed, (attack, law) in enumerate(cases, first_seed):
        data = contaminated(seed, 2000, 100, 1 - eps, attack=attack, law=law)
        found["robust_mean"].append(data.error(ours(data.X, 1 - eps, seed)))
        for name, peer in PEERS.items():
            found[name].append(data.error(peer(usable(data.X), 1 - eps, seed)))
    unit = (eps / (1 - eps)) ** 0.5
    ends = (f"{name} {np.median(x) / unit:.2f} ({max(x) / unit:.2f})" for name, x in found.items())
    print(f"eps {eps}, median (worst):", ", ".join(ends), flush=True)


def three_points(seed, eps):
    """Either outer point may be the hostile one, so the error is taken for the worse of the two."""
    side = round(2000 * eps)
    X = np.repeat(np.float32([-1, 0, 1]), [side, 2000 - 2 * side, side])[:, None]
    error = (abs(float(ours(X, 1 - eps, seed)[0])) + X[side:].mean()) / X[side:].std()
    unit, least = (eps / (1 - eps)) ** 0.5, (eps / (1 - 2 * eps)) ** 0.5
    print(f"eps {eps}, three points: {error / unit:.2f}; no method is below {least / unit:.2f}")


def clean(seed):
    for law in LAWS:
        data = contaminated(seed, 2000, 100, 1, law=law)
        moves = {
            alpha: round(data.error(ours(data.X, alpha, seed)), 3) for alpha in (0.95, 0.8, 0.6)
        }
        print(f"clean {law} rows, sigmas from the plain mean at each alpha: {moves}")


def times(seed, attack, alpha):
    X = contaminated(seed, 100_000, 256, alpha, attack=attack).X
    own = {
        "robust_mean": ours,
        "output_list": lambda X, alpha, seed: jldme.output_list(jax.random.key(seed), X, alpha),
    }
    first = {name: timed(functools.partial(run, X, alpha), 1)[0] for name, run in own.items()}
    seconds = {
        name: timed(functools.partial(run, X, alpha), 5)[0] for name, run in (own | PEERS).items()
    }
    ratios = (f"{seconds['robust_mean'] / x:.2f} x {name}" for name, x in list(seconds.items())[1:])
    print(f"{attack}, alpha {alpha}: {seconds['robust_mean']:.2f} s =", ", ".join(ratios), end="; ")
    print(f"first call {first['robust_mean']:.1f} s", flush=True)


def mixed_then_trimmed(X, alpha, seed):
    """Nearest-neighbour mixing from a Gram matrix, and then a trimmed mean."""
    hostile, gram = round((1 - alpha) * len(X)), X @ X.T
    ranks = (np.diag(gram)[None] - 2 * gram).argsort(1).argsort(1)
    mixed = np.float32(ranks < len(X) - hostile) @ X / (len(X) - hostile)
    return np.sort(mixed, 0)[hostile:-hostile].mean(0)


def steps(seed, n, d):
    """One step of a federation, directly and under `jit`."""
    X = contaminated(seed, n, d, 0.8).X
    rows, program = jax.device_put(X), jax.jit(lambda key, X: jldme.robust_mean(key, X, 0.8).mean)
    runs = {
        "direct": functools.partial(ours, X, 0.8),
        "jit": lambda seed: program(jax.random.key(seed), rows),
        "peer": functools.partial(mixed_then_trimmed, X, 0.8),
    }
    seconds = {name: (timed(run, 1), timed(run, 21))[1][0] for name, run in runs.items()}
    peer = seconds.pop("peer")
    ratios = (f"{name} {1000 * x:.1f} ms = {x / peer:.2f} x" for name, x in seconds.items())
    print(f"{n} x {d:,}, beside mixing and a trimmed mean:", ", ".join(ratios), flush=True)


if __name__ == "__main__":
    seed = int(sys.argv[1]) if len(sys.argv) > 1 else secrets.randbelow(10**9)
    print(f"{hardware()}; seed {seed}")
    for eps in (0.02, 0.1, 0.3, 0.45):
        errors(seed, eps)
    for eps in (0.1, 0.3, 0.45, 0.49):
        three_points(seed, eps)
    clean(seed)
    for alpha, attack in itertools.product((0.9, 0.7), ("camouflage", "line")):
        times(seed, attack, alpha)
    for shape in ((20, 70), (20, 80), (20, 8000), (20, 1_000_000), (100, 100_000)):
        steps(seed, *shape)
