"""Exploring families of designs: grid studies, their stores, and optimisation."""
