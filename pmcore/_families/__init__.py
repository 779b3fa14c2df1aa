"""Item families: the only layer that knows a formula or a parameter's name."""
