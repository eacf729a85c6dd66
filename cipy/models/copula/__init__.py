"""Copula invariance: potential-outcome distributions from as little as one binary instrument."""
