"""The sieve extremum estimator under conditional copula invariance."""
