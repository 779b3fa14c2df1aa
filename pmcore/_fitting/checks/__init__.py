"""What a user must hear about a fit, measured on the fit itself."""
