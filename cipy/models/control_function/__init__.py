"""Control functions for triangular models with a continuous treatment."""
