"""Three topics among spam that is pasted from templates, by way of scikit-learn's vectoriser."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.cluster import KMeans
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.pipeline import make_pipeline

from jldme.sklearn import ListDecoder

TOPICS = {
    "sailing": "mast keel tack jib hull rudder anchor tide reef helm buoy stern",
    "baking": "yeast dough crust oven flour knead proof crumb rye loaf starter glaze",
    "chess": "pawn rook gambit bishop mate castle knight fork pin endgame rank tempo",
}
rng = np.random.default_rng(0)
words = {name: text.split() for name, text in TOPICS.items()}


def filler(count):
    return [f"w{i}" for i in (20_000 * rng.random(count) ** 2).astype(int)]


# The spam borrows from the topics, and repeats itself to gain weight.
templates = [[*rng.choice(words[name], 2), *filler(6)] for name in list(words) * 40]
texts = [[*rng.choice(words[name], 8), *filler(25)] for name in words for _ in range(800)]
texts += [4 * templates[i] + filler(10) for i in rng.integers(len(templates), size=3600)]
texts = [" ".join(text) for text in texts]

model = make_pipeline(CountVectorizer(), ListDecoder(alpha=0.125, random_state=0)).fit(texts)
X = model[0].transform(texts)
truth = [np.asarray(X[start : start + 800].mean(0))[0] for start in (0, 800, 1600)]
centres = {
    "jldme": model[1].cluster_centers_,
    "k-means": KMeans(20, n_init=1, random_state=0).fit(X).cluster_centers_,
}
errors = {name: [np.linalg.norm(c - m, axis=1).min() for m in truth] for name, c in centres.items()}

# Five texts that are known to be about sailing pick the entry, whose heaviest words are shown.
entry = centres["jldme"][model[1].select(X[:5])]
heaviest = model[0].get_feature_names_out()[np.argsort(-entry)[:12]]
print(*heaviest)

_, ax = plt.subplots(figsize=(6, 3), layout="constrained")
for shift, (name, values) in zip((-0.2, 0.2), errors.items(), strict=True):
    ax.bar_label(ax.bar(np.arange(3) + shift, values, 0.4, label=name), fmt="%.2f")
ax.set(xticks=range(3), xticklabels=list(TOPICS), ylabel="distance to the nearest centre")
ax.margins(y=0.35)
ax.legend(ncols=2)
plt.savefig("texts.png", dpi=110)
