"""Evidence that a coreset fit matches the full one."""
