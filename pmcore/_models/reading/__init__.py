"""Taking any PyMC model apart into its likelihood and what feeds it."""
