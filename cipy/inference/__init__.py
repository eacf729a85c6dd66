"""What an estimator must supply, and the draws, bands and tests built on it."""
