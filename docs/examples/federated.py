"""Federated training on clients whose labels differ, while some clients lie. Draws federated.png."""

import functools
import os

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits

import jldme

ROUNDS, BATCH, MOMENTUM, RATE = 200, 25, 0.9, 0.5
# Each class is shared out among the honest clients by a Dirichlet law with this concentration.
CONCENTRATION = 0.1
# The numbers of honest and of hostile clients.
FEDERATIONS = ((16, 4), (14, 7))[: int(os.environ.get("SHOWN", 2))]
RUNS = int(os.environ.get("RUNS", 5))
# Hostile clients all send `a mean + b deviation`, from the honest clients' updates in that round.
REVERSED = [(-a, 0) for a in (0.1, 1, 2, 3, 5, 10)]
LIES = jnp.array(REVERSED + [(1, b) for b in (0.5, 1, 2, 4)])

pixels, digits = load_digits(return_X_y=True)
features = np.float32(np.c_[(pixels - pixels.mean(0)) / 16, np.ones(len(pixels))])


def robust_mean(key, updates, hostile):
    return jldme.robust_mean(key, updates, alpha=1 - hostile / len(updates)).mean


def trimmed_mean(key, updates, hostile):
    return jnp.sort(updates, axis=0)[hostile:-hostile].mean(0)


def mixed_then_trimmed(key, updates, hostile):
    """Nearest-neighbour mixing: each update is first replaced by the mean of its nearest."""
    squares = jnp.square(updates[:, None] - updates[None]).sum(-1)
    nearest = jax.lax.top_k(-squares, len(updates) - hostile)[1]
    return trimmed_mean(key, updates[nearest].mean(1), hostile)


def geometric_median(key, updates, hostile):
    def weiszfeld(_, point):
        distances = jnp.linalg.norm(updates - point[None], axis=1)
        return jnp.average(updates, 0, 1 / jnp.maximum(distances, 1e-8))

    return jax.lax.fori_loop(0, 20, weiszfeld, updates.mean(0))


def honest_mean(key, updates, hostile):
    return updates[:-hostile].mean(0)


RULES = {
    "jldme": robust_mean,
    "mixing, then trimmed mean": mixed_then_trimmed,
    "trimmed mean": trimmed_mean,
    "geometric median": geometric_median,
    "honest clients alone": honest_mean,
}


def federation(seed, clients):
    """The test images, and the `(rounds, clients, batch)` images that each client trains on."""
    rng = np.random.default_rng(seed)
    test, train = np.split(rng.permutation(len(digits)), [len(digits) // 5])
    chances = rng.dirichlet(np.full(clients, CONCENTRATION), 10)[digits[train]].T + 1e-12
    batches = [rng.choice(train, (ROUNDS, BATCH), p=own / own.sum()) for own in chances]
    return test, np.stack(batches, 1)


def loss(model, images):
    scores = jax.nn.log_softmax(jnp.asarray(features)[images] @ model.reshape(-1, 10))
    return -(scores * jax.nn.one_hot(jnp.asarray(digits)[images], 10)).sum(-1).mean()


@functools.partial(jax.jit, static_argnames=("rule", "hostile"))
def final_accuracy(key, test, batches, lie, *, rule, hostile):
    def one_round(state, given):
        (model, momenta), (key, images) = state, given
        gradients = jax.vmap(jax.grad(loss), (None, 0))(model, images)
        momenta = MOMENTUM * momenta + (1 - MOMENTUM) * gradients
        sent = lie[0] * momenta.mean(0) + lie[1] * momenta.std(0)
        updates = jnp.vstack([momenta, jnp.tile(sent, (hostile, 1))])
        return (model - RATE * rule(key, updates, hostile), momenta), None

    momenta = jnp.zeros((batches.shape[1], 10 * features.shape[1]))
    rounds = jax.random.split(key, ROUNDS), batches
    (model, _), _ = jax.lax.scan(one_round, (momenta[0], momenta), rounds)
    predicted = (jnp.asarray(features)[test] @ model.reshape(-1, 10)).argmax(1)
    return (predicted == jnp.asarray(digits)[test]).mean()


figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
worst = {}
for ax, (honest, hostile) in zip(axes, FEDERATIONS, strict=False):
    runs = [(jax.random.key(seed), *federation(seed, honest)) for seed in range(RUNS)]
    for name, rule in RULES.items():
        trained = functools.partial(final_accuracy, rule=rule, hostile=hostile)
        table = np.array([[trained(*run, lie) for lie in LIES] for run in runs])
        worst[hostile, name] = table.min(1).mean()
        ax.plot([-a for a, _ in REVERSED], table.mean(0)[: len(REVERSED)], "o-", label=name)
        print(f"{hostile} of {honest + hostile} hostile, {name}: {worst[hostile, name]:.2f}")
    ax.set(xscale="log", xlabel="hostile update, in reversed honest means")
    ax.set_title(f"{hostile} of {honest + hostile} clients are hostile")
axes[0].set_ylabel("test accuracy")
axes[0].legend()
figure.savefig("federated.png", dpi=90)
