"""Dense and sparse matrices, and their solvers for a CPU and a GPU."""
