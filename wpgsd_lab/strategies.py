"""Hypothesis strategies for graphs, counts, spending, designs, p-values and effects.

Examples
--------
>>> from hypothesis import find, strategies as st
>>> pairs = wl.strategies.graphs(hypotheses=st.just(2))
>>> find(pairs, lambda graph: True).weights
(1/2, 1/2)
"""

from wpgsd_lab.verification.strategies import (
    counts,
    designs,
    effects,
    graphs,
    p_values,
    spending_functions,
)

__all__ = ["counts", "designs", "effects", "graphs", "p_values", "spending_functions"]
