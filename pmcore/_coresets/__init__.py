"""Coreset mathematics. Nothing here imports PyMC."""
