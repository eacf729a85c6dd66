"""Estimands, tables, plots and storage, written once for every estimator."""
