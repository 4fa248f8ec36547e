"""Simulated trials: how they are drawn, how each ends, and the estimates that follow."""
