"""Hypothesis strategies for graphs, counts, spending, designs, p-values and effects.

Examples
--------
>>> from hypothesis import find, strategies as st
>>> pairs = wl.strategies.graphs(hypotheses=st.just(2))
>>> sum(find(pairs, lambda graph: sum(graph.weights) < 1).weights) < 1
True
"""

from wpgsd_lab.generators.design_strategies import (
    counts,
    designs,
    effects,
    graphs,
    p_values,
    spending_functions,
)

__all__ = ["counts", "designs", "effects", "graphs", "p_values", "spending_functions"]
