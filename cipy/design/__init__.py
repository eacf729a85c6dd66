"""The arrays that estimators see: the treatment, the sampling, and whom an estimand is about."""
