"""The `model` section of a config, and the blueprint from which a model is rebuilt."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from steer_pl.errors import SteerError


@dataclass(frozen=True)
class ModelSettings:
    """Where null is allowed, the data set the value.

    Args:
        rank: Number of motifs.
        dynamics: `steer`, or one of the baselines.
        state: The recording itself, a fixed random lift of it, or the paper's learned encoding.
        hidden_size: Units of a latent state, and of the PLRNN's hidden layer.
        decoder: How an `mlp` state is read out.
        per_subject: Give each subject its own read-in and read-out. Null: when their channels differ.
        form: Whether the nonlinearity acts on the state (voltage) or on its input (rate).
        tau: Starting time constant, in samples.
        saturation: The activity's starting size in units of tanh; near 0, the model is linear.
        centre: Whether a unit exerts no influence when it is at zero, or at its mean. Null: at its rest.
        shared_weights: Include W_0, the connectivity that does not change.
        plastic_inputs: Let motifs change the input weights.
        plastic_bias: Let motifs change each channel's excitability.
        stimulus_products: Add products of the stimulus's leading components as inputs.
        orthogonality: Weight of the penalty on overlap between motifs.
        hard_orthogonality: Constrain the motifs to be orthogonal instead.
        dale_signs: Signs (-1, 0, 1) that W must keep: one per presynaptic unit, or a [post, pre] matrix.
        encoder: How a session's embedding is found. `none` gives a static network.
        encoder_size: Width of an `mlp` or `gru` plasticity encoder.
        embedding_size: Size of the embedding that they produce.
        law: `polynomial` in the protocol, the paper's `rnn`, or `none`.
        start: How the fast dynamics are initialised. `ridge_cp` is that baseline.
        span: Steps over which the solver sums the Euler equation. The default model has a filter instead.
        ridge: Penalty on W_0, and on each session in the ridge baseline.
        shrinkage: Strength of the motifs' prior, as a multiple of what the data call for.
        forecast_sessions: Sessions that the law predicts under Adam before it is re-anchored.
        lambda_slow: Weight of the law's consistency loss, under Adam.
        lambda_smooth: Weight of the smoothness loss on motif scales, under Adam.
        lambda_sparse: Weight of the L1 penalty on the readout from embedding to scales.
        lambda_prior: Weight of MD-SSM's KL term and its penalty on the weight change.
        staged: Train the fast dynamics first, then the law alone.
        learning_rate: Adam's peak rate; it falls along a cosine.
        patience: If set, the rate is instead halved after so many epochs without a gain. The fourth time ends the fit.
        local_rule: Look for a rule in the cells' own activity. False leaves the motifs' law alone to forecast.
        fused: Use the fused CPU rollout. False: the plain PyTorch loop.
        observation: What stands between the state and the recording. `auto` chooses, and says why.
        most_units: Beyond so many channels, like ones are pooled into this many units.
        most_samples: The samples that the default model reads, spread over the sessions. It bounds time and memory.
    """

    rank: int | None = None
    dynamics: Literal["steer", "plrnn", "mdssm", "ridge"] = "steer"
    state: Literal["recording", "lifted", "mlp"] = "recording"
    hidden_size: int = 50
    decoder: Literal["linear", "identity"] = "linear"
    per_subject: bool | None = None
    form: Literal["voltage", "rate"] | None = None
    tau: float | None = None
    saturation: float | None = None
    centre: Literal["zero", "mean"] | None = None
    shared_weights: bool = True
    plastic_inputs: bool | None = None
    plastic_bias: bool | None = None
    stimulus_products: bool | None = None
    orthogonality: float = 0.0
    hard_orthogonality: bool = False
    dale_signs: list[int] | list[list[int]] | None = None
    encoder: Literal["solver", "mlp", "gru", "none"] = "solver"
    encoder_size: int = 50
    embedding_size: int = 10
    law: Literal["polynomial", "rnn", "none"] = "polynomial"
    start: Literal["closed_form", "random", "ridge_cp"] = "closed_form"
    span: int | None = None
    ridge: float | None = None
    shrinkage: float | None = None
    forecast_sessions: int = 5
    lambda_slow: float = 1e-3
    lambda_smooth: float = 0.0
    lambda_sparse: float = 0.0
    lambda_prior: float = 1e-4
    staged: bool = False
    learning_rate: float = 1e-4
    fused: bool = True
    observation: Literal["auto", "gaussian", "calcium", "counts", "events", "amplitudes", "spikes"] = "auto"
    most_units: int = 96
    patience: int | None = None
    most_samples: int = 1_000_000
    local_rule: bool = True

    @property
    def generative(self) -> bool:
        """Whether these ask for the generative model. Adam trains the others, whose state is the recording."""
        standard = self.dynamics == "steer" and self.start == "closed_form" and self.encoder in ("solver", "none")
        return standard and self.law != "rnn" and not (self.orthogonality or self.hard_orthogonality)

    def __post_init__(self) -> None:
        sizes = ("rank", "hidden_size", "encoder_size", "embedding_size", "span", "patience")
        limits = ("most_units", "most_samples")
        for name, value in vars(self).items():
            if isinstance(value, int | float) and not isinstance(value, bool):
                positive = name in (*sizes, *limits, "tau", "saturation", "ridge", "shrinkage", "learning_rate")
                if not math.isfinite(value) or value < 0 or (positive and value == 0):
                    raise SteerError(f"model.{name} is {value}. Give a number {'>' if positive else '≥'} 0.")
        closed_form = self.start != "random"
        conflicts = {
            "model.start ridge_cp needs model.dynamics steer and model.encoder solver.": (
                self.start == "ridge_cp" and (self.dynamics, self.encoder) != ("steer", "solver")
            ),
            "model.tau is below one sample, where Euler steps overshoot. Give at least 1.": (self.tau or 1) < 1,
            "A closed-form start needs a known state and weights. With model.state mlp, the PLRNN or MD-SSM, "
            "set model.start to random.": closed_form and (self.state == "mlp" or self.dynamics in ("plrnn", "mdssm")),
            "The PLRNN and MD-SSM need a learned encoder. Set model.encoder to mlp or gru.": (
                self.dynamics in ("plrnn", "mdssm") and self.encoder not in ("mlp", "gru")
            ),
            "The ridge baseline needs model.encoder solver and model.law none.": (
                self.dynamics == "ridge" and (self.encoder, self.law) != ("solver", "none")
            ),
            "A Dale mask makes W nonlinear in the scales, so they cannot be solved for. Set model.encoder "
            "to mlp or gru and model.start to random.": (
                self.dale_signs is not None and (closed_form or self.encoder == "solver")
            ),
            "Per-subject read-in needs a learned state. Set model.state to mlp.": (
                bool(self.per_subject) and self.state != "mlp"
            ),
            "Staged training needs a law for its second stage. Unset model.staged or model.law none.": (
                self.staged and self.law == "none"
            ),
            f"model.observation {self.observation} needs the default model, whose state is hidden behind the recorded "
            "channels. Leave it at auto with a baseline, a latent state, a learned encoder or the rnn law.": (
                self.observation not in ("auto", "gaussian") and not (self.generative and self.state == "recording")
            ),
            "model.observation spikes needs model.shared_weights, since its motifs scale them. Leave that true.": (
                self.observation == "spikes" and not self.shared_weights
            ),
        }
        for message, conflicting in conflicts.items():
            if conflicting:
                raise SteerError(message)


@dataclass(frozen=True)
class LawShape:
    """Which terms a polynomial law has."""

    degree: int = 0
    memory: float = 0.0  # of the protocol's trace, in typical intervals
    memory_power: int = 1
    dose_per_time: bool = False
    # A run that was stored in format 1 or 2 has an `EulerLaw`, and bands that count sessions and not time.
    euler: bool = False
    leak: float = 0.0
    coupling_degree: int = 0  # of the monomials that multiply the state. A degree of -1 leaves its terms out


@dataclass(frozen=True)
class Blueprint:
    """Settings with every choice made, and the sizes that came from the data."""

    settings: ModelSettings
    channels: int
    stimuli: int
    protocol_features: int
    subjects: int = 1
    law_shape: LawShape = field(default_factory=LawShape)
    generative: bool = False  # whether it has an observation model
    observation_reason: str = ""
    sources: int = 0  # of the point process's stimulus filters
    pools: int = 0  # of channels, if each channel is not a unit of its own

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Blueprint":
        nested: dict[str, Any] = {
            "settings": ModelSettings(**fields["settings"]),
            "law_shape": LawShape(**fields["law_shape"]),
        }
        return cls(**fields | nested)
