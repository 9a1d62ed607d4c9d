"""How the weights follow a change in the shape of the nonlinearity, and what that change costs in evidence."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.inference.traces.factor import KroneckerFactor
from steer_pl.kernels.filtering import Samples
from steer_pl.model.observations.network import Network
from steer_pl.model.observations.rig import PerUnit


class Compensation:
    """Measured from the present network, on a sample of its states."""

    def __init__(self, network: Network, probes: Samples, inputs: Tensor, factor: KroneckerFactor) -> None:
        self.probes, self.inputs, variances = probes, inputs, factor.posterior.variances
        self.curve, self.steepness = network.curve(self.probes), self._steepness(network)
        # How many of each row's weights the data set, rather than the prior.
        self.determined = torch.from_numpy(factor.axes * factor.dual @ (1 - variances).sum(1)).float()
        self.spread = torch.from_numpy(factor.posterior.basis * np.sqrt(factor.strengths @ variances)).float()
        self.exposure = self._exposure(network)

    def factors(self, network: Network) -> tuple[PerUnit, Float[Tensor, "features"]]:
        """For the weights' rows and columns. They make up for the slope, which frees the shape."""
        ratio, ones = self._ratio(network), torch.ones(len(self.spread))
        return (ratio, ones) if network.rate_form else (ones[: len(ratio)], torch.cat([ratio, ones[len(ratio) :]]))

    def cost(self, network: Network) -> Float[Tensor, ""]:
        """The rise in the loss that W₀'s uncertainty is expected to bring, which is now ½ for each determined weight.

        A steeper curve passes more of the small fluctuations, as a wider prior on W₀ would. If that were free, the
        curve would steepen in every round, and the faster the longer the recordings.
        """
        return self.determined.sum() / 2 * (self._exposure(network) / self.exposure - 1)

    def _exposure(self, network: Network) -> Float[Tensor, ""]:
        """In proportion to the variance that W₀'s uncertainty gives the predictions."""
        ratio = self._ratio(network)
        if network.rate_form:
            return self.determined @ (ratio**2 * self._steepness(network) / self.steepness) + 1e-12
        return (torch.cat([network.curve(self.probes) * ratio, self.inputs], 1) @ self.spread).square().sum() + 1e-12

    def _ratio(self, network: Network) -> PerUnit:
        return (self.curve.square().sum(0) + 1e-9) / ((network.curve(self.probes) * self.curve).sum(0) + 1e-9)

    def _steepness(self, network: Network) -> PerUnit:
        """The mean square of the curve's slope."""
        return (1 - (self.probes * network.gain + network.tilt).tanh().square()).square().mean(0) + 1e-9
