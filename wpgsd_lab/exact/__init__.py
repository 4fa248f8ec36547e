"""Exact algebra with SymPy: graphs, intersection weights, correlations and proofs."""
