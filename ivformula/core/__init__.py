"""Arrays to arrays: the factorisation, the estimators and the covariances of scores."""
