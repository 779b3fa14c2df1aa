"""Serial Numba kernels on one block of rows. Nothing here imports PyMC.

A user's first fit waits for these to compile. So they are written as plain loops: each NumPy
function or array expression in a kernel is compiled too, and ``np.where`` alone takes two seconds.
"""
