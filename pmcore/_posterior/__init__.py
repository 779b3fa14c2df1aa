"""Sampling, and checks of a coreset posterior."""
