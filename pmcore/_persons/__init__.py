"""The persons' side: their populations, and the integrators that find each one's posterior."""
