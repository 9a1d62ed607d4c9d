"""The priors of the point process: on each pair's coupling, and on the motifs."""

import numpy as np
from jaxtyping import Bool, Float

from steer_pl.inference.factor import Priors
from steer_pl.inference.relevance import Matrix, on_block

_ATOMS, _ATOM_UPDATES, _ATOM_PAIRS = 81, 60, 10_000


def coupling_moments(estimates: Matrix, precisions: Matrix) -> Float[np.ndarray, "2 units units"]:
    """The posterior mean square of each pair's positive and negative part, under the prior that makes all pairs'
    estimates likeliest. Where the data tell synapses from unconnected pairs, the latter get next to nothing."""
    known = ~np.eye(len(estimates), dtype=bool) & (precisions > 0)
    if not known.any():
        return np.zeros((2, *estimates.shape))
    atoms = np.sinh(np.linspace(-1, 1, _ATOMS) * np.arcsinh(150)) / 50  # out to 3 in log odds
    costs = np.square(estimates[..., None] - atoms) / (1 / (precisions[..., None] + 1e-9) + np.gradient(atoms) ** 2)
    likelihoods = np.exp(-(costs - costs.min(-1, keepdims=True)) / 2)
    sample, prior = likelihoods[known][:: 1 + known.sum() // _ATOM_PAIRS], np.full(_ATOMS, 1 / _ATOMS)
    for _ in range(_ATOM_UPDATES):
        prior = prior * (sample.T @ (1 / (sample @ prior))) / len(sample) + 1e-9
    parts = np.square([atoms.clip(0), atoms.clip(max=0)]) * prior
    return np.moveaxis(likelihoods @ parts.T, -1, 0) / (likelihoods @ prior)


def motif_priors(answers: Float[np.ndarray, "units sites"], excitatory: Bool[np.ndarray, "units"]) -> Priors:
    """Of a, and of b with their kinds: a motif changes the synapses of excitatory units, or those of inhibitory ones.

    Units that answer the same site fire together, and so may change together.
    """
    units, by_site = len(answers), [np.outer(one, one) for one in answers.T]
    shapes = [np.eye(units), np.ones((units, units)), *(by_site if len(by_site) < 5 else [answers @ answers.T])]
    post, *pre = (
        [on_block(units, members, shape[np.ix_(members, members)]) for shape in shapes]
        for members in (np.ones(units, bool), excitatory, ~excitatory)
    )
    return Priors(np.array(post), np.concatenate(pre), [slice(len(shapes)), slice(len(shapes), None)])
