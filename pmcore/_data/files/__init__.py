"""Readers of response files, one for each family of formats."""
