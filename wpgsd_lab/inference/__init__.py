"""Boundaries, p-values and decisions for a design, with their labels."""
