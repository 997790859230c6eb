"""Train a network on digits when 40 of 50 workers lie about their gradients. Saves gradients.png.

The aggregator lists the plausible gradients, and picks one with a few gradients of the server's own.
Those come from the little data that it trusts. It takes a few minutes. For a quick look set RUNS=1,
and SHOWN=1 for the first attack alone.
"""

import functools
import os

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_digits

from jldme.optax import robust_aggregate

WORKERS, HONEST, BATCH, STEPS = 50, 10, 32, 100
TRUSTED, TRUSTED_BATCH = 5, 10
RUNS = int(os.environ.get("RUNS", 8))
ATTACKS = ("sign flip", "inner product", "a little is enough", "mimicry", "label flip", "NaN")
SHOWN = ATTACKS[: int(os.environ.get("SHOWN", len(ATTACKS)))]

images, labels = load_digits(return_X_y=True)
order = np.random.default_rng(0).permutation(len(labels))
images, labels = jnp.asarray(images[order] / 16), jnp.asarray(labels[order])
test, own, shared = np.split(np.arange(len(labels)), [400, 400 + TRUSTED * TRUSTED_BATCH])


def logits(net, x):
    return jax.nn.relu(x @ net["w1"] + net["b1"][None]) @ net["w2"] + net["b2"][None]


def loss(net, x, y):
    return optax.softmax_cross_entropy_with_integer_labels(logits(net, x), y).mean()


gradients = jax.vmap(jax.grad(loss), (None, 0, 0))


def reports(key, net, attack):
    """One gradient for each worker, on the leading axis of every leaf. The honest ones come first."""
    batches = jax.random.choice(key, shared, (WORKERS, BATCH))
    flipped = (np.arange(WORKERS) >= HONEST)[:, None] & (attack == ATTACKS.index("label flip"))
    true = gradients(net, images[batches], jnp.where(flipped, 9 - labels[batches], labels[batches]))

    def corrupt(leaf):
        good, rest = leaf[:HONEST], leaf[HONEST:]
        mean, deviation = good.mean(0), good.std(0)
        lies = jnp.broadcast_arrays(
            -rest, -0.5 * mean, mean - 1.5 * deviation, good[0], rest, jnp.nan * rest
        )
        return jnp.concatenate([good, jnp.stack(lies)[attack]])

    return jax.tree.map(corrupt, true)


def krum(reported, trusted):
    """The report that is nearest to as many others as there are honest workers, less two."""
    rows = jnp.hstack([leaf.reshape(WORKERS, -1) for leaf in jax.tree.leaves(reported)])
    squares = jnp.square(rows[:, None] - rows[None]).sum(-1)
    pick = jnp.nanargmin(jnp.sort(squares)[:, 1 : HONEST - 1].sum(1))
    return jax.tree.map(lambda leaf: leaf[pick], reported)


PEERS = {
    "mean": lambda reported, _: jax.tree.map(lambda leaf: leaf.mean(0), reported),
    "median": lambda reported, _: jax.tree.map(lambda leaf: jnp.nanmedian(leaf, 0), reported),
    "Krum": krum,
    "trusted alone": lambda _, trusted: jax.tree.map(lambda leaf: leaf.mean(0), trusted),
    "oracle": lambda reported, _: jax.tree.map(lambda leaf: leaf[:HONEST].mean(0), reported),
}
METHODS = ("jldme", *PEERS)


def aggregator(method, key):
    if method == "jldme":
        return robust_aggregate(HONEST / WORKERS, key=key)
    return optax.GradientTransformationExtraArgs(
        lambda net: (),
        lambda reported, state, net, trusted: (PEERS[method](reported, trusted), state),
    )


@functools.partial(jax.jit, static_argnames="method")
def train(key, attack, method):
    """The test accuracy after every step."""
    first, second, own_key, key = jax.random.split(key, 4)
    optimiser = optax.chain(aggregator(method, own_key), optax.sgd(0.1, momentum=0.9))

    def step(state, key):
        net, state = state
        trusted = gradients(net, *(x[own.reshape(TRUSTED, -1)] for x in (images, labels)))
        update, state = optimiser.update(reports(key, net, attack), state, net, trusted=trusted)
        net = optax.apply_updates(net, update)
        return (net, state), (logits(net, images[test]).argmax(-1) == labels[test]).mean()

    net = {
        "w1": jax.random.normal(first, (64, 16)) / 8,
        "b1": jnp.zeros(16),
        "w2": jax.random.normal(second, (16, 10)) / 4,
        "b2": jnp.zeros(10),
    }
    return jax.lax.scan(step, (net, optimiser.init(net)), jax.random.split(key, STEPS))[1]


figure, axes = plt.subplots(1, len(ATTACKS), figsize=(13, 3), sharey=True, layout="constrained")
final = {attack: {} for attack in SHOWN}
for i, (ax, attack) in enumerate(zip(axes, SHOWN, strict=False)):
    for method in METHODS:
        runs = np.array([train(jax.random.key(run), i, method) for run in range(RUNS)])
        final[attack][method] = runs[:, -10:].mean(1)
        ax.plot(np.median(runs, 0), label=method)
        ax.fill_between(range(STEPS), runs.min(0), runs.max(0), alpha=0.15)
    ax.set(title=attack, xlabel="step")
    ends = (f"{name} {np.median(x):.2f} ({x.min():.2f})" for name, x in final[attack].items())
    print(f"{attack}, median (worst):", ", ".join(ends))
axes[0].set_ylabel("test accuracy")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(METHODS))
figure.savefig("gradients.png", dpi=90)
print("Saved gradients.png")
