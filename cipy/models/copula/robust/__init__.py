"""The default estimator: moment equations, and the intervals and sensitivity built on them."""
