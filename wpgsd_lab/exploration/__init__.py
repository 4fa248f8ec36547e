"""Power, sample size, grid studies and optimisation."""
