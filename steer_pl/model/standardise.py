"""From recorded units to the model's, with statistics of training sessions alone."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from steer_pl.data.windows import Windows

_FACTORS = 8
_PRODUCT_COMPONENTS = 3


class Standardised(NamedTuple):
    """Windows in the model's units. Missing activity is filled in, and has zero in `observed`."""

    activity: Float[Tensor, "sessions windows horizon+1 channels"]
    observed: Float[Tensor, "sessions windows horizon+1 channels"]
    inputs: Float[Tensor, "sessions windows horizon inputs"]  # the stimulus, its products, and 1
    subject: Int[Tensor, "sessions"]

    def part(self, windows: slice) -> "Standardised":
        return Standardised(self.activity[:, windows], self.observed[:, windows], self.inputs[:, windows], self.subject)

    def in_halves(self) -> "Standardised":
        """Each session as two, with half of its windows each."""
        half = self.activity.shape[1] // 2
        activity, observed, inputs = (x[:, : 2 * half].unflatten(1, (2, half)).flatten(0, 1) for x in self[:3])
        return Standardised(activity, observed, inputs, self.subject.repeat_interleave(2))


class Standardiser(nn.Module):
    mean: Float[Tensor, "channels"]
    scale: Float[Tensor, "channels"]
    loadings: Float[Tensor, "channels factors"]
    step_size: Float[Tensor, ""]
    tau: Float[Tensor, ""]
    stimulus_mean: Float[Tensor, "stimuli"]
    stimulus_scale: Float[Tensor, "stimuli"]
    stimulus_components: Float[Tensor, "stimuli components"]

    def __init__(self, channels: int, stimuli: int, products: bool) -> None:
        super().__init__()
        components = min(stimuli, _PRODUCT_COMPONENTS)
        self.pairs = torch.triu_indices(components, components)[:, : None if products else 0].tolist()
        self.inputs = stimuli + len(self.pairs[0]) + 1
        shapes = {
            "mean": (channels,),
            "scale": (channels,),
            "loadings": (channels, min(channels, _FACTORS)),
            "step_size": (),
            "tau": (),
            "stimulus_mean": (stimuli,),
            "stimulus_scale": (stimuli,),
            "stimulus_components": (stimuli, components),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.ones(shape))

    def forward(self, windows: Windows) -> Standardised:
        activity = (windows.activity.to(self.mean.dtype) - self.mean) / self.scale
        if activity.sum().isnan():
            observed = (~activity.isnan()).to(activity.dtype)
            activity = self._fill(activity.nan_to_num(), observed)
        else:
            observed = activity.new_ones(()).expand_as(activity)
        return Standardised(activity, observed, self.read_stimulus(windows.stimulus), windows.subject)

    def read_stimulus(self, stimulus: Float[Tensor, "*batch stimuli"]) -> Float[Tensor, "*batch inputs"]:
        """Not centred, so that a change in input weights has no effect where there is no stimulus."""
        scaled = stimulus.to(self.mean.dtype) / self.stimulus_scale
        parts = [scaled, scaled.new_ones(*scaled.shape[:-1], 1)]
        if self.pairs[0]:
            leading = (scaled - self.stimulus_mean) @ self.stimulus_components
            parts.insert(1, leading[..., self.pairs[0]] * leading[..., self.pairs[1]] / 2)
        return torch.cat(parts, -1)

    def restore(self, activity: Float[Tensor, "*batch channels"]) -> Float[Tensor, "*batch channels"]:
        return activity * self.scale + self.mean

    @torch.no_grad()
    def fit(self, sample: Windows, by_noise: bool, alike: bool = False) -> None:
        """Scale channels by their spread, or `by_noise`: by the spread of what one step cannot predict.

        Both ignore the units that a channel came in. The second also keeps a weakly driven channel small,
        so that ridge penalties do not credit it with the same influence as a strongly driven one.
        """
        self._fit_stimulus(sample.stimulus.flatten(0, -2).double())
        rows = sample.activity.flatten(0, -2).double()
        means = rows.nanmean(0)  # a channel that is yet to appear is expected to be like the rest
        self.mean.copy_(means.nan_to_num(float(means.nanmedian().nan_to_num())))
        spread = (rows - self.mean).square().nanmean(0).sqrt().nan_to_num()
        active = spread > 1e-6 * self.mean.abs()
        self._set_scale(spread, active, rows)
        noise, persistence = _one_step_statistics(self(sample), active)
        self.tau.fill_(1 / min(1.0, max(0.005, 1 - persistence)))
        if alike:
            self._set_scale(spread.square().mean().sqrt().expand_as(spread), active, rows)
        elif by_noise and active.any():
            noise = noise.clamp(min=0.02)
            self._set_scale(spread * noise * noise[active].pow(-2).mean().sqrt(), active, rows)
        self.step_size.copy_(self(sample).activity.diff(dim=-2).std().clamp(min=1e-3))

    def _set_scale(self, scale: Tensor, active: Tensor, rows: Float[Tensor, "rows channels"]) -> None:
        # A channel with one spike in training must not dwarf the rest when it fires again.
        scale = scale.maximum((rows - self.mean).abs().nan_to_num().amax(0) / 30)
        self.scale.copy_(torch.where(active, scale, scale[active].median() if active.any() else 1.0))
        scaled = (rows - self.mean) / self.scale
        seen, scaled = (~scaled.isnan()).double(), scaled.nan_to_num()
        variance, axes = torch.linalg.eigh(scaled.T @ scaled / (seen.T @ seen).clamp(min=1))
        factors = self.loadings.shape[1]
        self.loadings.copy_(axes[:, -factors:] * variance[-factors:].clamp(min=0).sqrt())

    def _fit_stimulus(self, rows: Float[Tensor, "rows stimuli"]) -> None:
        if rows.shape[1] == 0:
            return
        size = rows.square().mean(0).sqrt()
        self.stimulus_scale.copy_(torch.where(size > 0, size, 1.0))
        scaled = rows / self.stimulus_scale
        self.stimulus_mean.copy_(scaled.mean(0))
        variance, axes = torch.linalg.eigh(torch.atleast_2d(scaled.T.cov()))
        whitening = axes * torch.where(variance > 1e-6, variance.rsqrt(), 0.0)
        self.stimulus_components.copy_(whitening[:, -self.stimulus_components.shape[1] :])

    def _fill(self, activity: Tensor, observed: Tensor) -> Float[Tensor, "*batch channels"]:
        """Estimate missing channels from the observed ones, through the leading principal components."""
        partial = (observed.amin(-1) == 0) & (observed.amax(-1) == 1)
        values, seen = activity[partial], observed[partial]
        factors = self.loadings.shape[1]
        gram = seen @ (self.loadings[:, :, None] * self.loadings[:, None]).flatten(1)
        gram = gram.unflatten(1, (factors, factors)) + 0.3 * torch.eye(factors, device=gram.device)
        estimate = torch.linalg.solve(gram, (values @ self.loadings)[..., None])[..., 0] @ self.loadings.T
        activity[partial] = torch.where(seen > 0, values, estimate)
        return activity


def _one_step_statistics(sample: Standardised, active: Tensor) -> tuple[Float[Tensor, "channels"], float]:
    """Each channel's one-step noise, and the share of a perturbation that survives a step, 1 - 1/τ.

    The trace of the one-step map gives that share if self-connections average to zero. Observation noise
    shrinks the one- and two-step maps alike, so the ratio of their traces is used.
    """
    x, u = sample.activity.double(), sample.inputs.double()
    steps = min(2, u.shape[-2])
    count, channels = u.shape[-2] - steps + 1, x.shape[-1]
    regressors = torch.cat([x[..., :count, :], *(u[..., i : i + count, :] for i in range(steps))], -1).flatten(0, -2)
    later = torch.stack([x[..., i : i + count, :].flatten(0, -2) for i in range(1, steps + 1)])
    gram = regressors.T @ regressors
    maps = torch.linalg.solve(gram + 1e-6 * len(regressors) * torch.eye(len(gram)), regressors.T @ later)
    seen = sample.observed[..., 1 : count + 1, :].flatten(0, -2)
    errors, counts = (later[0] - regressors @ maps[0]) * seen, seen.sum(0).clamp(min=1)
    covariance = errors.T @ errors / (counts * counts[:, None]).sqrt()
    # Only the part of the noise that is a channel's own: what channels share is the circuit's.
    noise = 1 / torch.linalg.inv(covariance + torch.diag(0.05 * covariance.diagonal() + 1e-12)).diagonal()
    traces = maps[:, :channels].diagonal(dim1=1, dim2=2).sum(1) / active.sum().clamp(min=1)
    if steps < 2 or traces[0] <= 0.1:
        return noise.sqrt(), float(traces[0])
    return noise.sqrt(), float(traces[1] / traces[0])
