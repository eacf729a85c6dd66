"""The paper's estimator: maximum likelihood at each threshold."""
