"""Block plumbing, the numba policy, robust least squares, errors and limits. All private."""
