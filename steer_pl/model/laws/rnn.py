"""The paper's law."""

import torch
from torch import nn

from steer_pl.model.laws.base import Dose, Embedding, Law


class RnnLaw(Law):
    """z ← z + τ_z (W_z tanh(z) - z + B_u ū + b_z), with τ_z compounded over the interval."""

    def __init__(self, features: int, size: int) -> None:
        super().__init__(features)
        self.recurrent = nn.Parameter(torch.eye(size))
        self.protocol_weights = nn.Parameter(torch.zeros(features, size))
        self.bias = nn.Parameter(torch.zeros(size))
        self.rate_logit = nn.Parameter(torch.tensor(-4.0))

    def transition(self, embedding: Embedding, dose: Dose) -> Embedding:
        target = torch.tanh(embedding) @ self.recurrent.T + dose[..., : self.features] @ self.protocol_weights
        kept = torch.sigmoid(-self.rate_logit) ** dose[..., -1:]
        return embedding + (1 - kept) * (target + self.bias - embedding)
