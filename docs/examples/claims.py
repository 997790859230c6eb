"""The paper's claims as pictures. Draws descents.png and claims.png."""

import functools
import os
import time

import jax
import matplotlib.pyplot as plt
import numpy as np

import jldme
from jldme import Config, stages
from jldme.datasets import contaminated
from jldme.plot import plot_history

ALPHAS, ATTACKS = (0.05, 0.1, 0.2, 0.4), ("camouflage", "inner_shell", "line", "light_decoys")
SHOWN = int(os.environ.get("SHOWN", 3))  # So many shapes and routes are timed.
SHAPES, ROUTES = (
    ((400, 32), (1600, 32), (6400, 48))[:SHOWN],
    ("fast", "certified", "printed")[:SHOWN],
)
key = jax.random.key(0)

# 1 and 2. The costs of each descent, and the honest budget after each round.
data = contaminated(0, n=1000, d=40, alpha=0.2, attack="light_decoys")
config = Config(route="certified", choose_probe=stages.cheapest_probe)
history = stages.history(key, data.X, data.alpha, config=config)
plot_history(history, data.inlier)[0].figure.savefig("descents.png", dpi=90)

figure, (solver, error, speed) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")

# 3. The gap between the two bounds on one cost.
gaps = {}
for rank in (2, 10):
    cost = jldme.approx_cost(key, data.X, 0.01, data.mean, rank, tol=0.01, history=True)
    lower, upper = cost.history[: cost.iterations].T
    gaps[rank] = 1 - lower / upper
    solver.loglog(1 + np.arange(cost.iterations), gaps[rank], label=f"rank {rank}")
solver.set(xlabel="iteration", ylabel="1 - lower bound / upper bound", title="ApproxCost")


# 4. The worst error over some attacks, of the search's best core and of the list.
@jax.jit
def cores_and_list(X, alpha):
    cores = stages.history(key, X, alpha, min_alpha=ALPHAS[0]).means
    return cores, jldme.output_list(key, X, alpha, min_alpha=ALPHAS[0]).means


def errors_of(alpha, attack):
    data = contaminated(1, n=4000, d=32, alpha=alpha, attack=attack)
    return [data.error(x[np.isfinite(x[:, 0])]) for x in cores_and_list(data.X, alpha)]


errors = np.array([[errors_of(alpha, attack) for attack in ATTACKS] for alpha in ALPHAS]).max(1)
error.loglog(ALPHAS, np.power(ALPHAS, -0.5), "k:", label="1 / sqrt(alpha)")
error.loglog(ALPHAS, errors, "o-", label=["the best core", "the list"])
error.set(xlabel="alpha", ylabel="error / sigma", ylim=(0.1, 10), title="The worst of four attacks")
error.set_xticks(ALPHAS, map(str, ALPHAS))
error.minorticks_off()


# 5. The time of a call, without compiling.
def seconds(route, n, d):
    X = contaminated(2, n, d, alpha=0.5).X
    call = functools.partial(jldme.output_list, alpha=0.5, config=Config(route=route))
    program = jax.jit(call).lower(key, X).compile()
    start = time.perf_counter()
    jax.block_until_ready(program(key, X))
    return time.perf_counter() - start


sizes = np.prod(SHAPES, axis=1)
for route in ROUTES:
    times = [seconds(route, *shape) for shape in SHAPES]
    speed.loglog(sizes, times, "o-", label=route)
    print(route, ", ".join(f"{x:.3f} s" for x in times))
speed.loglog(sizes, sizes / sizes[0] / 5, "k:", label="linear")
speed.set(xlabel="n d", ylabel="seconds", title="The three routes, at alpha 0.5")
speed.set_xticks(sizes, map("{:,}".format, sizes))
speed.set_xticks([], minor=True)

for ax in (solver, error, speed):
    ax.legend()
figure.savefig("claims.png", dpi=90)
