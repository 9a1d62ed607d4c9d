"""The textbook rules, each as a prior on the terms' coefficients. A new one is a `Form`, and its meaning."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from steer_pl.rules import pairs, terms

NONE_OF_THESE = "none of these"

MEANINGS = {
    "Hebbian": "A synapse grows when both of its cells are active.",
    "anti-Hebbian": "A synapse weakens when both of its cells are active.",
    "covariance": "A synapse grows when its cells' activity rises and falls together, and weakens if they alternate.",
    "anti-covariance": "A synapse weakens when its cells rise and fall together, and grows if they alternate.",
    "BCM": "An active sender's synapse grows if its receiver's activity is above a threshold, and weakens below it.",
    "Oja": "A synapse grows when both of its cells are active, and an active receiver shrinks all its synapses.",
    "synaptic scaling": "A cell scales its synapses up when it is less active than usual, and down when it is more.",
    "heterosynaptic": "A synapse grows when both of its cells are active, at the cost of its receiver's others.",
    "timing": "A synapse grows when its sender is active just before its receiver, and weakens in the other order.",
    "reversed timing": "A synapse weakens when its sender fires just before its receiver, and grows if just after.",
    "soft bounds": "A synapse grows when both of its cells are active, and by less the stronger it already is.",
    "homeostatic inhibition": "An active sender inhibits more if its receiver is more active than usual.",
    "Hebbian inputs": "A stimulus comes to drive the cells that are active during it more strongly.",
    "anti-Hebbian inputs": "A stimulus comes to drive the cells that are active during it less strongly.",
    NONE_OF_THESE: "Its picture shows what it does.",
}

Sum = dict[str, float]  # of terms

# No circuit follows a textbook to the letter. Other terms may add these shares of a named rule's variance.
SLACKS = (0.003, 0.1)


class Form(NamedTuple):
    """One way of writing a rule."""

    rule: str
    leading: list[Sum]  # each is expected to have a positive coefficient
    free: tuple[str, ...] = ()  # terms of either sign
    beside: tuple[Sum, ...] = ()  # and sums of terms


class Prior(NamedTuple):
    """Of the coefficients. The push that it expects has a norm of 1."""

    rule: str
    root: Float[np.ndarray, "terms parts"]  # of its covariance
    signed: int  # the first so many parts are positive
    used: Bool[np.ndarray, "terms"]  # by the rule itself


def _excitatory(own: Sum) -> Sum:
    return own | {terms.inhibitory(name): -value for name, value in own.items()}


def _inhibitory(own: Sum) -> Sum:
    return {terms.inhibitory(name): value for name, value in own.items()}


def _either_sender(*forms: Form) -> Iterator[Form]:
    """At all synapses alike, at the excitatory ones alone, or to another degree at the inhibitory ones."""
    for form in forms:
        own = form._replace(leading=[*map(_excitatory, form.leading)], beside=tuple(map(_excitatory, form.beside)))
        yield from (form, own, own._replace(beside=(*own.beside, *map(_inhibitory, form.leading))))


_OFFSETS = ("constant", "post", "pre")  # what a product gains if its cells' activity counts from another level
_PRODUCTS = ("post × pre", "mean post × mean pre")
_SHORTFALL = {"usual post × weight": 1.0, "post × weight": -1.0}
_SET_POINTS = {factor: tuple({name: 1.0} for name in names) for factor, names in terms.SET_POINTS.items()}
_OF_TRACES = (
    *_either_sender(
        *(
            Form(rule, [{name: sign}], free)
            for rule, sign in (("Hebbian", 1.0), ("anti-Hebbian", -1.0))
            for name in _PRODUCTS
            for free in ((), _OFFSETS)
        ),
        Form("covariance", [{"post × pre": 1, "mean post × mean pre": -1}]),
        Form("anti-covariance", [{"post × pre": -1, "mean post × mean pre": 1}]),
        Form("BCM", [{"post² × pre": 1}, {"threshold × post × pre": -1}]),
        Form("BCM", [{"post² × pre": 1}, {"post × pre": -1}]),
        Form("BCM", [{"mean post² × mean pre": 1}, {"threshold × mean post × mean pre": -1}]),
        Form("Oja", [{"post × pre": 1}, {"post² × weight": -1}]),
        Form("synaptic scaling", [_SHORTFALL], beside=({"usual post × weight": 1}, *_SET_POINTS["weight"])),
        Form("synaptic scaling", [{"weight": 1}, {"post × weight": -1}]),
        Form("heterosynaptic", [{"post × pre": 1, "post × all senders": -1}]),
        Form("timing", [{"pre before post": 1}], ("post × pre",)),
        Form("soft bounds", [{"post × pre": 1}, {"post × pre × |weight|": -1}]),
    ),
    Form(
        "homeostatic inhibition",
        [_inhibitory({"post × pre": -1, "usual post × pre": 1})],
        beside=tuple(map(_inhibitory, ({"usual post × pre": 1.0}, *_SET_POINTS["pre"]))),
    ),
    Form("homeostatic inhibition", [_inhibitory({"post × pre": -1}), _inhibitory({"pre": 1})]),
    Form("Hebbian inputs", [{"post × stimulus": 1}]),
    Form("Hebbian inputs", [{"post × stimulus": 1}], ("stimulus", "mean post × mean stimulus", "post² × input weight")),
    Form("anti-Hebbian inputs", [{"post × stimulus": -1}]),
)


_SIDES = list(zip(pairs.CAUSAL, pairs.REVERSED, strict=True))[1:3]
_OF_SPIKES = (
    *_either_sender(
        *(
            Form(rule, [{causal: signs[0]}, {reverse: signs[1]}], pairs.RATES)
            for rule, signs in {
                "timing": (1, -1),
                "reversed timing": (-1, 1),
                "Hebbian": (1, 1),
                "anti-Hebbian": (-1, -1),
            }.items()
            for causal, reverse in _SIDES
        ),
        Form("Hebbian", [{"post rate × pre rate": 1}], pairs.RATES[:-1]),
        Form("anti-Hebbian", [{"post rate × pre rate": -1}], pairs.RATES[:-1]),
        Form("synaptic scaling", [{"constant": 1}, {"post rate": -1}]),
    ),
    *(
        Form("homeostatic inhibition", [_inhibitory(dict.fromkeys(both, -1)), _inhibitory({"pre rate": 1})])
        for both in _SIDES
    ),
)


def priors(gram: Float[np.ndarray, "terms terms"], spiking: bool) -> list[Prior]:
    """`gram` holds the mean inner products of the terms' pushes. The first prior allows any rule."""
    sizes, names = np.sqrt(gram.diagonal()), pairs.TERMS if spiking else terms.TERMS

    def columns(sums: list[Sum]) -> Float[np.ndarray, "terms parts"]:
        """Each with a push of norm 1, or none if the recordings lack what it needs."""
        values = np.array([[own.get(name, 0.0) for own in sums] for name in names])
        norms = np.sqrt((values * (gram @ values)).sum(0).clip(0))
        return values / np.where(norms > 1e-6 * sizes.max(), norms, np.inf)

    def together(chosen: tuple[str, ...]) -> Float[np.ndarray, "terms"]:
        """Equal spreads, or a step that the activity seldom reaches could be of any size."""
        return np.isin(names, chosen) / (np.linalg.norm(sizes[np.isin(names, chosen)]) or np.inf)

    def each(chosen: tuple[str, ...]) -> Float[np.ndarray, "terms"]:
        return columns([{name: 1} for name in chosen]).sum(1) / np.sqrt(len(chosen))

    if spiking:
        unnamed, anything = [], each(names)
    else:
        unnamed = [
            together(terms.SURFACE) + each(("post", "pre", "post × pre")) / 2,
            (together(terms.INPUT_SURFACE) + each(terms.INPUT)) / np.sqrt(2),
        ]
        anything = np.linalg.norm([*unnamed, each(terms.OF_SENDERS)], axis=0) / np.sqrt(3)
    found = [Prior(NONE_OF_THESE, np.diag(one), 0, one > np.inf) for one in (anything, *unnamed)]
    for form in _OF_SPIKES if spiking else _OF_TRACES:
        if (leading := columns(form.leading)).any(0).all():
            own = np.hstack([leading, columns([*({name: 1.0} for name in form.free), *form.beside]) / 2])
            roots = (np.hstack([own, np.diag(anything * np.sqrt(slack))]) for slack in SLACKS)
            found += [Prior(form.rule, root, len(form.leading), np.asarray(own.any(1))) for root in roots]
    return found
