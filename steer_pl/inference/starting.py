"""From settings and data to a model that is ready for training."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from steer_pl.data.split import Split, within
from steer_pl.data.windows import WindowSource
from steer_pl.errors import SteerError
from steer_pl.inference.selection import choose_settings, with_first_guesses
from steer_pl.inference.slow_fit import start_law
from steer_pl.inference.start import Starter
from steer_pl.model.settings import Blueprint, ModelSettings
from steer_pl.model.steer import Steer

_FINAL_SWEEPS = 40


@torch.no_grad()
def start_model(
    settings: ModelSettings,
    source: WindowSource,
    split: Split,
    seed: int,
    tick: Callable[[], object] = lambda: None,
) -> Steer:
    """Settings are chosen on validation sessions. The closed-form start then uses those sessions too."""
    recordings, description = source.recordings, source.description
    if settings.per_subject is None:
        settings = replace(settings, per_subject=settings.state == "mlp" and _channels_differ(source, split))
    sizes = (
        recordings.channels,
        recordings.stimulus_channels,
        description.protocol.shape[1],
        len(description.series),
    )
    blueprint = Blueprint(settings, *sizes)
    starter = Starter(blueprint, source, split.train, seed)
    if not starter.sample.activity.nan_to_num().diff(dim=-2).any():
        raise SteerError("No channel varies within the training sessions, so there is nothing to fit. Check the data.")
    if settings.start == "closed_form":
        settings = choose_settings(settings, starter, split.validation, tick)
        model = Starter(blueprint, source, split.seen, seed).closed_form(settings, None, _FINAL_SWEEPS).model
    else:
        model = starter.blank(with_first_guesses(settings))
    if settings.law == "polynomial":
        start_law(model, source, split.seen)
    return model


def _channels_differ(source: WindowSource, split: Split) -> bool:
    series = within(source.description.series, split.train)
    present = np.array([(~source.tiles(one[:3], 16).activity.isnan()).flatten(0, 2).any(0) for one in series])
    return bool((present != present[0]).any())
