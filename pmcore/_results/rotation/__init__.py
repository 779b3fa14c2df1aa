"""Exploratory factors in a frame where their loadings are simple."""
