"""L-BFGS on the whole objective: the exact likelihood, the law's prior on each course, and the other priors.

Every block of parameters moves in coordinates in which its approximate posterior is white, so one step size suits
all of them. The posteriors' variances stay as the last sweep left them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.inference.compensation import Compensation
from steer_pl.inference.course import Course
from steer_pl.inference.descent import descend
from steer_pl.inference.estimate import Estimate, Problem, step_weights
from steer_pl.inference.motif_posterior import Sweep
from steer_pl.inference.nuisance import Block, KnobBlock, Nuisance
from steer_pl.inference.settling import settle


class CourseBlock(NamedTuple):
    """A course moves along the law's terms and the other courses. The sweeps look after its finer detail."""

    start: Float[Tensor, "sessions"]
    directions: Float[Tensor, "sessions moves"]
    pushes: Float[Tensor, "sessions moves"]  # the changes of information that give those directions
    slope: Float[Tensor, "moves"]
    stiffness: Float[Tensor, "moves moves"]

    @classmethod
    def of(cls, course: Course, others: Float[np.ndarray, "sessions rank"], centred: bool) -> "CourseBlock":
        weight, shapes = course.precision[:, None], np.hstack([others, course.design])
        pushes = weight * (shapes - centred * (weight * shapes).sum(0) / (weight.sum() + 1e-300))
        directions = course.solve(pushes)
        sizes, axes = np.linalg.eigh(pushes.T @ directions)
        real = sizes > 1e-7 * sizes.max()
        pushes, directions = (part @ (axes[:, real] / np.sqrt(sizes[real])) for part in (pushes, directions))
        slope = (course.information - course.precision * course.mean) @ directions
        values, axes = np.linalg.eigh(directions.T @ (pushes - weight * directions))
        stiffness = (axes * values.clip(1e-6)) @ axes.T
        return cls(*(torch.from_numpy(part) for part in (course.mean, directions, pushes, slope, stiffness)))

    def at(self, move: Tensor) -> Tensor:
        return self.start + self.directions @ move

    def penalty(self, move: Tensor) -> Float[Tensor, ""]:
        return self.slope @ move + move @ self.stiffness @ move / 2


class Objective:
    def __init__(self, problem: Problem, estimate: Estimate, sweep: Sweep) -> None:
        self.problem, self.estimate, motifs = problem, estimate, estimate.motifs
        self.axes, self.metric, self.grams = map(torch.from_numpy, (sweep.axes, sweep.metric, sweep.grams))
        shared = sweep.axes.T @ estimate.shared
        base = sweep.base._replace(coordinates=sweep.base.locate(shared))
        posteriors = [base, *(motif.posteriors[side] for side in (0, 1) for motif in motifs)]
        self.bases = [torch.from_numpy(one.basis) for one in posteriors]
        courses, centred = estimate.factors()[2].double().numpy().T, problem.settings.shared_weights
        self.courses = [CourseBlock.of(motif.course, courses, centred) for motif in motifs]
        self.compensation = Compensation(problem, estimate, sweep)
        self.nuisance = Nuisance(problem, estimate, self.compensation, sweep.drift_curvature)
        factors = [
            Block(torch.from_numpy(one.coordinates), torch.from_numpy(one.variances).sqrt()) for one in posteriors
        ]
        self.blocks: list[Block | KnobBlock | CourseBlock] = [*self.nuisance.blocks, *factors, *self.courses]
        self.shapes = [
            block.slope.shape if isinstance(block, CourseBlock) else block.start.shape for block in self.blocks
        ]
        self.size = sum(shape.numel() for shape in self.shapes)
        self.way_back = torch.zeros(self.size, dtype=torch.float64)  # the move that restores what `locate` dropped
        dropped = (sweep.base.locate(shared, np.inf) - base.coordinates) / np.sqrt(base.variances)
        self._split(self.way_back)[len(self.nuisance.blocks)].copy_(torch.from_numpy(dropped))
        flat = sweep.hazy_grams.reshape(len(sweep.grams), -1)
        self.haze = torch.from_numpy(sweep.haze).double()
        self.doubts = [
            torch.tensor(np.array(part)).clamp(min=0)  # rounding must not leave the objective without a floor
            for part in (
                [[np.vdot(sweep.metric, motif.post.covariance)] for motif in motifs],
                [flat @ np.float32(motif.pre.covariance.ravel()) for motif in motifs],
                [motif.course.variance for motif in motifs],
            )
        ]

    def __call__(self, move: Float[Tensor, "size"]) -> Float[Tensor, ""]:
        moves, problem = self._split(move), self.problem
        knobs, feedback, drift, shared, post, pre, courses = self._values(moves)
        network = self.estimate.layout.network(knobs, feedback)
        weights = step_weights(shared.float(), network.resting, post.float(), pre.float(), courses.float())
        weights = self.estimate.completed(weights)
        total = self.estimate.noise.loss(network.filter(weights, problem.drift(drift), problem.data), problem.data)
        total = total + sum(block.penalty(own) for block, own in zip(self.blocks, moves, strict=True))
        total = total + self.compensation.doubt(network)
        if not len(post):
            return total
        # What the factors' uncertainty adds to the expected loss. It keeps a weak motif from fitting noise.
        seen = (pre[:, :, None] * pre[:, None]).flatten(1).float() @ self.grams.flatten(1).T
        a, b, z = ((post @ self.metric) * post).sum(1, keepdim=True), seen.double().clamp(min=0), courses**2
        da, db, dz = self.doubts
        db = db + pre.square() @ self.haze.T
        return total + (da * (b + db) * (z + dz) + a * db * (z + dz) + a * b * dz).sum() / 2

    @torch.no_grad()
    def accept(self, move: Float[Tensor, "size"]) -> None:
        estimate, moves = self.estimate, self._split(move)
        estimate.knobs, estimate.feedback, estimate.drift, shared, post, pre, _ = self._values(moves)
        estimate.shared = shared.numpy()
        for index, (motif, block) in enumerate(zip(estimate.motifs, self.courses, strict=True)):
            pushed = motif.course.information + (block.pushes @ moves[index - len(post)]).numpy()
            estimate.motifs[index] = replace(
                motif,
                post=motif.post._replace(mean=post[index].numpy()),
                pre=motif.pre._replace(mean=pre[index].numpy()),
                course=replace(motif.course, information=pushed),
                posteriors=(),
            )

    def complexity(self, move: Float[Tensor, "size"]) -> float:
        """How far the posteriors are from the priors. With the deviance, it is minus the log evidence."""
        pairs = zip(self.blocks, self._split(move), strict=True)
        blocks = sum(block.divergence(own) for block, own in pairs if not isinstance(block, CourseBlock))
        courses = sum(motif.course.divergence for motif in self.estimate.motifs)
        return blocks + courses + float(self.compensation.doubt(self.estimate.network))

    def _split(self, move: Float[Tensor, "size"]) -> list[Tensor]:
        parts = move.split([shape.numel() for shape in self.shapes])
        return [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def _values(self, moves: list[Tensor]) -> tuple[Tensor, ...]:
        white = [block.at(own) for block, own in zip(self.blocks, moves, strict=True)]
        (knobs, feedback, drift), rest = self.nuisance.values(white[:3]), white[3:]
        shared, *factors = (values @ basis.T for values, basis in zip(rest, self.bases, strict=False))
        rank, sizes = len(self.courses), (*shared.shape, len(self.grams))
        parts = factors[:rank], factors[rank:], [course[None] for course in rest[len(self.bases) :]]
        post, pre, courses = (torch.cat([shared.new_zeros(0, n), *own]) for own, n in zip(parts, sizes, strict=True))
        rows, columns = self.compensation.factors(self.estimate.layout.network(knobs, feedback))
        return knobs, feedback, drift, self.axes @ shared * rows[:, None] * columns, post * rows, pre * columns, courses


@torch.no_grad()
def improve(problem: Problem, estimate: Estimate, evaluations: int, with_motifs: bool = True) -> float:
    """One round. Returns the model's complexity."""
    settle(problem, estimate)
    objective = Objective(problem, estimate, estimate.sweep(problem, with_motifs))
    move = descend(objective, objective.size, evaluations)
    # The descent began near Θ₀'s posterior mean. If the sweep had refused to go there, it may never have recovered.
    if objective.way_back.any():
        move = min(move, objective.way_back, key=lambda one: float(objective(one).nan_to_num(np.inf)))
    objective.accept(move)
    if not problem.noise_is_known:
        estimate.measure_noise(problem, with_motifs)
    return objective.complexity(move)
