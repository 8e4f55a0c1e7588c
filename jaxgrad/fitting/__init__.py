"""Finding and checking the maximum: derivative kernels, the Newton step, starting values and the `Fit` record."""
