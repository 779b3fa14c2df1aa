"""MAP optimisation on a coreset or the full data."""
