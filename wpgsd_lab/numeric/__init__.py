"""Arithmetic on plain arrays: spending, crossing probabilities, bounds and closure."""
