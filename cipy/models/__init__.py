"""One estimator per file or folder, and the table of methods."""
