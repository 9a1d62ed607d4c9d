"""Writes dsa_cases.json. Run it in an environment of its own that has dsa-metric 2.0.2."""

import json
from pathlib import Path

import numpy as np


def pair(seed):
    """Simulated trajectories: random walks for even seeds, and noisy oscillations for odd ones."""
    rng, time = np.random.default_rng(seed), np.arange(40 + 10 * seed)[:, None]
    if seed % 2 == 0:
        return rng.standard_normal((2, len(time), 3)).cumsum(1)
    return [np.sin(time * rng.uniform(0.05, 0.9, 3)) + 0.1 * rng.standard_normal((len(time), 3)) for _ in range(2)]


if __name__ == "__main__":
    import torch
    from DSA import DMD, SimilarityTransformDist

    scores = []
    for seed in range(8):
        models = [DMD((x - x.mean(0)) / x.std(0), n_delays=10, rank=3) for x in pair(seed)]
        for model in models:
            model.fit()
        restarts = []
        for restart in range(3):  # its search is local
            torch.manual_seed(restart)
            distance = SimilarityTransformDist(iters=1500, lr=0.01, score_method="angular")
            restarts.append(float(distance.fit_score(models[0].A_v, models[1].A_v)))
        scores.append(round(min(restarts), 5))
    Path(__file__).with_name("dsa_cases.json").write_text(json.dumps(scores) + "\n")
