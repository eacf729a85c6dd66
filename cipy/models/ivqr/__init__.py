"""Instrumental-variable quantile regression (Chernozhukov and Hansen)."""
