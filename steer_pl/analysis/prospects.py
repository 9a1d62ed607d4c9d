"""How near to its target a protocol may bring the circuit, as a share of the squared distance at the start."""

from abc import ABC, abstractmethod

import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.analysis import outlook
from steer_pl.analysis.constraints import Constraints, Protocols
from steer_pl.analysis.future import Future
from steer_pl.analysis.plausible import Plausible
from steer_pl.analysis.surrogate import Surrogate
from steer_pl.analysis.targets import Target, drawn_distances
from steer_pl.data.protocols import Protocol
from steer_pl.model.laws import PolynomialLaw
from steer_pl.runs.paths import sample_paths
from steer_pl.runs.ruled import Changes, with_form_error

Paths = Float[Tensor, "candidates sessions rank"]
Left = Float[Tensor, "candidates"]

_MEMBERS = 16


class Prospects(ABC):
    future: Future

    @abstractmethod
    def expected(self, protocols: Protocols) -> tuple[Left, Paths]:
        """What the posterior expects to be left, and the motifs' scales on the way. This is what a design optimises."""

    @abstractmethod
    def outcomes(self, protocols: Protocols) -> tuple[Left, Float[Tensor, "candidates members"]]:
        """What the forecast leaves, and what each member does. A member is the same circuit under each protocol."""

    def scales(self, protocols: Protocols) -> Paths:
        return self.expected(protocols)[1]


class ByMotifs(Prospects):
    """A run without a posterior has only its law's members."""

    def __init__(self, future: Future, target: Target, sessions: int) -> None:
        self.future, self.target = future, target
        self.plausible = None if future.fitted.calibration.uncertainty is None else Plausible(future, sessions + 1)

    def expected(self, protocols: Protocols) -> tuple[Left, Paths]:
        if self.plausible is None:
            paths = self._paths(protocols, _MEMBERS)
            path, ends, slips = paths.mean(1), paths[:, :, -1], torch.zeros(())
        else:
            drive = self.future.drive(protocols)
            path, ends, slips = self.plausible.path(drive), self.plausible.ends(drive), self.plausible.slips(drive)
        left = self.target.expected(ends - self.future.start_scales).mean(1)
        return left + (slips * self.target.gram.diagonal()).sum(-1), path

    def outcomes(self, protocols: Protocols) -> tuple[Left, Float[Tensor, "candidates members"]]:
        future, fitted, start = self.future, self.future.fitted, self.future.start_scales
        left = self.target.left(self.scales(protocols)[:, -1] - start)
        if self.plausible is None:
            return left, self.target.left(self._paths(protocols, None)[:, :, -1] - start)
        ends = [
            sample_paths(fitted.model, fitted.calibration, future.start, one)[:, -1] for one in future.drive(protocols)
        ]
        return left, drawn_distances(future, self.target, torch.stack(ends) - start, protocols.shape[1])

    def scales(self, protocols: Protocols) -> Paths:
        return self.future.scales(self.future.drive(protocols))

    def _paths(self, protocols: Protocols, members: int | None) -> Float[Tensor, "candidates members sessions rank"]:
        law, drive = self.future.fitted.model.law, self.future.drive(protocols)[:, None]
        if not isinstance(law, PolynomialLaw):
            return self.future.scales(drive)
        drawn = law.members[:members]
        drawn = drawn - drawn.mean(0) + law.coefficients
        return self.future.scales(drive.expand(-1, len(drawn), -1, -1), coefficients=drawn)


class ByRule(Prospects):
    """The optimiser sees the surrogate `near` one protocol. Outcomes come from the closed loop itself."""

    def __init__(
        self, future: Future, target: Target, constraints: Constraints, near: Float[Tensor, "sessions features"]
    ) -> None:
        ruled, surrogate = future.fitted.ruled, Surrogate(future, constraints, near)
        assert ruled is not None
        self.future, self.target, self.ruled = future, target, ruled
        # Distances are taken within what the units can span, which for pools is far smaller than the channels' matrix.
        model = future.fitted.model
        lift, scale = model.state.onto_channels(torch.eye(model.state.units)), model.unit_scale()[:, None]
        (rows, columns), self._towards = zip(*map(torch.linalg.qr, (lift * scale, lift / scale)), strict=True)
        if target.wanted is not None:
            self._reachable = (rows.T @ target.wanted.float() @ columns).flatten()
        self.aimed, self.seen = surrogate.through(self._aimed), surrogate.through(ruled.seen)

    def expected(self, protocols: Protocols) -> tuple[Left, Paths]:
        path = self.future.start_scales + self.seen.paths(protocols).mean(1)
        return self._left(self.aimed.ends(protocols)).mean(1), path

    def outcomes(self, protocols: Protocols) -> tuple[Left, Float[Tensor, "candidates members"]]:
        outlooks = (outlook.ByRule(self.future, Protocol(one.numpy(), [])) for one in protocols)
        ends = torch.stack([self._aimed(one.changes[:, -1]) for one in outlooks])
        return self._left(ends.mean(1)), self._left(with_form_error(ends.transpose(0, 1), (2,)).transpose(0, 1))

    def _aimed(self, changes: Changes) -> Float[Tensor, "*batch n"]:
        """What the target is given in: connectivity, or the motifs' scales."""
        if self.target.wanted is None:
            return self.ruled.seen(changes)
        return (self._towards[0] @ changes[..., : self._towards[0].shape[1]] @ self._towards[1].T).flatten(-2)

    def _left(self, aimed: Float[Tensor, "*batch n"]) -> Float[Tensor, "*batch"]:
        if (wanted := self.target.wanted) is None:
            return self.target.left(aimed)
        beyond = wanted.square().sum() - self._reachable.square().sum()
        return ((aimed - self._reachable).square().sum(-1).double() + beyond) / wanted.square().sum()
