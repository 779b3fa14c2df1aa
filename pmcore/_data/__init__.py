"""Responses in: validation, storage, files and simulation."""
