"""The stored format, and what users compute from a result."""
