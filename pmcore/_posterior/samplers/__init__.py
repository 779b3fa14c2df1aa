"""NUTS and importance sampling in those coordinates."""
