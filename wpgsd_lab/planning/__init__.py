"""Planning a trial: power, conditional power, sample size and simulated patients."""
