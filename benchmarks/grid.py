"""Time over a grid of shapes, beside the peers. Draws docs/images/grid.png.

python benchmarks/grid.py

For each alpha the grid has the last d at which the cost is a trace, and the first at which it is not. So
a cliff there would show. It also prints the exponents of the time in n, d and 1 / alpha.
"""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from timing import PEERS, hardware, timed

import jldme

IMAGE = Path(__file__).parents[1] / "docs" / "images" / "grid.png"
N, GROUPS, WIDTHS = 20_000, (5, 20, 50, 100), (16, 64, 256, 1024)
# The exponent in n comes from these numbers of rows, at this d and this number of groups.
LENGTHS, AT = (20_000, 80_000, 320_000), (256, 20)


def mixture(n, d, groups, elongated):
    """Equal groups, about `4 sqrt(groups)` sigma apart, and the mean of each.

    An `elongated` group's variances fall as `1 / i`, in its own order of the columns. No group then says
    anything about another's cost, which is the slow case for the search.
    """
    rng = np.random.default_rng(0)
    centres = rng.standard_normal((groups, d))
    centres *= 3 * groups**0.5 / np.linalg.norm(centres, axis=1, keepdims=True)
    widths = rng.permuted(np.tile(np.arange(1, d + 1) ** (-0.5 * elongated), (groups, 1)), axis=1)
    X = rng.standard_normal((n // groups, groups, d), np.float32) * np.float32(widths)
    X += np.float32(centres)
    return rng.permutation(X.reshape(-1, d)), X.mean(0, dtype=float)


def jldme_seconds(X, means):
    """The warm time. A quick call counts only if it finds every group."""
    alpha, rows = 1 / len(means), jnp.asarray(X)

    def run(seed):
        return jldme.output_list(jax.random.key(seed), rows, alpha).means

    found = np.asarray(run(0))
    error = max(np.linalg.norm(found - mean, axis=1).min() for mean in means) * alpha**0.5
    assert error <= 0.4, error
    return timed(run)[0]


def measure(d, groups):
    X, means = mixture(N, d, groups, elongated=False)
    seconds = {
        name: timed(functools.partial(peer, X, 1 / groups))[0] for name, peer in PEERS.items()
    }
    seconds["jldme, round groups"] = jldme_seconds(X, means)
    seconds["jldme, elongated groups"] = jldme_seconds(*mixture(N, d, groups, elongated=True))
    ratios = ", ".join(f"{name} {time / seconds['PCA']:.2g}" for name, time in seconds.items())
    print(f"d {d}, {groups} groups: PCA takes {seconds['PCA']:.2g} s; {ratios}", flush=True)
    return seconds


def last_trace(groups):
    """The largest d with `2 / alpha >= 0.75 d`."""
    return 8 * groups // 3


def draw(grid):
    figure, axes = plt.subplots(
        1, len(GROUPS), figsize=(11, 3.6), sharey=True, layout="constrained"
    )
    for ax, groups in zip(axes, GROUPS, strict=True):
        cells = {d: seconds for (d, own), seconds in grid.items() if own == groups}
        for name in list(cells[WIDTHS[0]])[:0:-1]:
            ratios = [seconds[name] / seconds["PCA"] for seconds in cells.values()]
            ax.loglog(list(cells), ratios, "o-" if "jldme" in name else ".--", label=name)
        ax.axhline(1, color="gray", linewidth=0.8)
        ax.axvline(
            last_trace(groups) + 0.5, color="gray", linestyle=":", label="end of the trace cost"
        )
        ax.set_xticks(WIDTHS, map(str, WIDTHS))
        ax.set_xticks([], minor=True)
        ax.set(title=f"alpha = 1/{groups}", xlabel="d")
    axes[0].set_ylabel(f"time over PCA's, n = {N:,}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(IMAGE, dpi=90)


def exponents(sizes, seconds):
    """Of the least squares fit of the times to a product of powers of the sizes."""
    design = np.column_stack([np.log(sizes), np.ones(len(seconds))])
    return np.linalg.lstsq(design, np.log(seconds))[0][:-1]


if __name__ == "__main__":
    print(hardware())
    grid = {
        (d, groups): measure(d, groups)
        for groups in GROUPS
        for d in sorted({*WIDTHS, last_trace(groups), last_trace(groups) + 1})
    }
    draw(grid)
    for name in next(iter(grid.values())):
        in_d, in_groups = exponents(list(grid), [seconds[name] for seconds in grid.values()])
        print(f"{name}: time grows as d^{in_d:.2f} (1 / alpha)^{in_groups:.2f}")
    by_length = [jldme_seconds(*mixture(n, *AT, elongated=False)) for n in LENGTHS]
    print(f"jldme: time grows as n^{exponents(LENGTHS, by_length)[0]:.2f}")
