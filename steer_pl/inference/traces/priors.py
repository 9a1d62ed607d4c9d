"""The shapes of the priors on W₀ and on the motifs of traces.

Plasticity follows activity, so a pattern may be white, or lie more or less along the activity's.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from steer_pl.inference.factor import Priors, Vector
from steer_pl.inference.problem import Fixed, Problem
from steer_pl.inference.relevance import Matrix, Shapes, on_block
from steer_pl.model.observations.trace_factor import Quadratic


class BaselinePrior(NamedTuple):
    shapes: Shapes
    fixed: Matrix  # where the user set its strength
    widest: float  # the most variance that a row of W₀ has: random weights any larger would be unstable


def trace_priors(
    local: Quadratic, problem: Problem, stimuli: int, step: float, above_zero: Vector, remembers: bool
) -> tuple[Priors, BaselinePrior]:
    """`above_zero` is each unit's output at its origin, less that at a recorded zero. Unless the recording `remembers`
    its last sample, there are no recurrent weights."""
    settings, units, gram = problem.settings, len(local.metric), local.grams.sum(0, dtype=float)
    values, axes = np.linalg.eigh(gram)
    gram = (axes * values.clip(0)) @ axes.T  # rounding leaves it a little indefinite
    size, inputs = len(gram), slice(units, units + stimuli)
    moment = gram[:units, :units]
    along = [np.eye(units), moment, moment @ moment]
    # A pattern of activity that is fainter than the filter's own error can only serve to fit the model's flaws.
    values, axes = np.linalg.eigh(moment)
    floor = local.state_variance * gram[-1, -1] + 1e-9 * values[-1] + 1e-30
    resolved = (axes * (values / (values + floor))) @ axes.T
    recurrent = [on_block(size, slice(units), resolved @ shape @ resolved) * remembers for shape in along]
    driven = [on_block(size, inputs), on_block(size, inputs, gram[inputs, inputs])]
    products = [on_block(size, slice(inputs.stop, -1))]
    bias = [on_block(size, slice(-1, None))]
    # Recurrent weights act on activity from a level that is not known, so they bring a bias with them.
    # That level may be a recorded zero, where a firing rate has no influence.
    lift = np.vstack([np.eye(size - 1, units), above_zero])
    about_zero = lift.T @ gram @ lift
    from_zero = [lift @ on_block(units, slice(None), shape) @ lift.T for shape in (about_zero, about_zero @ about_zero)]

    def unless(kind: Fixed, shapes: list[Matrix]) -> list[Matrix]:
        return [shape * (kind != problem.fixed) for shape in shapes]

    levels = unless("excitability", bias) + unless("recurrent", from_zero) * remembers
    groups = [unless("recurrent", recurrent) + levels * (settings.plastic_bias is not False)]
    groups += [unless("inputs", driven)] * (settings.plastic_inputs is not False and stimuli > 0)
    kinds = [slice(*pair) for pair in pairwise(np.cumsum([0, *map(len, groups)]))]
    post = [on_block(units, slice(None), shape) for shape in along]
    lasting = recurrent * (settings.shared_weights and not settings.ridge) + driven + products + bias
    strength = (settings.ridge or np.inf) * moment.diagonal().mean() * local.metric.diagonal().mean()
    return (
        Priors(np.array(post), np.array(sum(groups, [])), kinds),
        BaselinePrior(np.array(lasting), recurrent[0] * settings.shared_weights / strength, step**2),
    )
