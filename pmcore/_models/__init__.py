"""PyMC distributions, model builders and the reading of a user's model."""
