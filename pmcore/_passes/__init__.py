"""Passes: map a kernel over blocks of rows and add up small statistics."""
