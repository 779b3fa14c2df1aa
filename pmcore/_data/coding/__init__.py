"""What raw values mean: missing codes, keys and ordered categories."""
