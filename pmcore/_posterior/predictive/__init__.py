"""Abilities, answers and log-likelihoods at each draw of a result."""
