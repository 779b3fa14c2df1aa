"""A model's priors and parameters as functions of one flat vector."""
