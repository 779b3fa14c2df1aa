"""The stored format, and any result read through a model."""
