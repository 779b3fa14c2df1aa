"""Figures of results. Each function returns a matplotlib Figure in the active style."""
