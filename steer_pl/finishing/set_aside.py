"""What a fit took for the rig's, in sentences."""

import numpy as np

from steer_pl.data.screening import some_sessions
from steer_pl.inference.fit import Fit
from steer_pl.inference.traces.observation import TraceObservation
from steer_pl.model.interference import KINDS

# Each kind, with the least size that is worth a sentence. Signals are in about the spread of the activity.
_SENTENCES = {
    "lag": (0.25, "The stimulus was moved by up to {most:.2g} samples in {where}, where its trigger seems to lag."),
    "artefact": (0.05, "An artefact of the stimulus was taken out of {where}."),
    "trend": (0.05, "A trend within the session, such as bleaching, was taken out of {where}."),
    "reference": (
        0.02,
        "Every channel took in or lost up to {most:.0%} of the channels' mean in {where}, as when the reference "
        "or the light from cells out of focus changes. That was undone.",
    ),
    "shared": (0.05, "A signal that the channels share, such as arousal, hum or movement, was taken out of {where}."),
    "noisy": (1e-9, "Up to {most:.0%} of the channels were twice as noisy as usual in {where}, and count for less."),
    "outlying": (1e-3, "Up to {most:.1%} of the values in {where} lay far from the model, and count for less."),
}


def taken_for_the_rigs(fit: Fit) -> list[str]:
    own, names = fit.estimate.observation, np.array(fit.source.description.session_names)[fit.order]
    if not isinstance(own, TraceObservation):
        return []
    sentences = []
    for kind, sizes in zip(KINDS, own.interference.abs().T.numpy(), strict=True):
        least, sentence = _SENTENCES[kind]
        if (sizes >= least).any():
            sentences.append(sentence.format(most=sizes.max(), where=some_sessions(list(names[sizes >= least]))))
    return sentences
