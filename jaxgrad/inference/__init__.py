"""Questions asked of a fit: predictions with intervals, profiles, the bootstrap, comparisons, residuals, saving."""
