"""The builders: from a user's options to a PyMC model with default priors."""
