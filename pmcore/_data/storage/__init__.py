"""Stores that hold coded answers, or code them as they are read."""
