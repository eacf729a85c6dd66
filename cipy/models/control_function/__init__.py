"""Control functions for triangular models (Chernozhukov, Fernandez-Val, Newey, Stouli and Vella)."""
