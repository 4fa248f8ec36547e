"""The types of the effects, which now live in `design.effects`."""

from wpgsd_lab.design.effects import ByHypothesis, Effect

__all__ = ["ByHypothesis", "Effect"]
