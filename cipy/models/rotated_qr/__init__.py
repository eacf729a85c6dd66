"""Rotated quantile regression (Pereda-Fernandez 2018)."""
