"""Serial Numba kernels on one block of rows. Nothing here imports PyMC."""
