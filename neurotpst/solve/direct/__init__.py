"""The direct solver: a sparse Cholesky factorisation, on any mesh and at any smoothness."""
