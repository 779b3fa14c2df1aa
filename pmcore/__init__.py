"""Item response theory for very large data in PyMC, through calibrated coresets."""
