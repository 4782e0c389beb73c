"""One module for each table. They import JAX and Numba only in the processes that race."""
