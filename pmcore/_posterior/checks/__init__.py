"""Whether draws can stand in for the full-data posterior."""
