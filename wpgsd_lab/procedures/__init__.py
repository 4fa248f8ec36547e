"""Tools for writing multiple testing procedures, and a library of published procedures."""
