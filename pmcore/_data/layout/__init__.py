"""Where the persons, items and answers are in an array or table."""
