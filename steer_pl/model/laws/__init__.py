"""Laws of the slow state across sessions: z^{k+1} = g(z^k, the doses between sessions k and k + 1)."""

from steer_pl.model.laws.base import Law, jacobian
from steer_pl.model.laws.euler import EulerLaw
from steer_pl.model.laws.polynomial import MEMBERS, PolynomialLaw, count_terms
from steer_pl.model.laws.rnn import RnnLaw
from steer_pl.model.settings import Blueprint

__all__ = ["MEMBERS", "Law", "PolynomialLaw", "RnnLaw", "build_law", "count_terms", "jacobian"]


def build_law(blueprint: Blueprint, size: int) -> Law:
    features, shape = blueprint.protocol_features, blueprint.law_shape
    if blueprint.settings.law == "polynomial":
        return (EulerLaw if shape.euler else PolynomialLaw)(features, size, shape)
    return RnnLaw(features, size) if blueprint.settings.law == "rnn" else Law(features)
