"""Variance components, estimated with their effects integrated out by Laplace's method."""
