"""Normal functions, copulas, and binary and quantile regression. Arrays only."""
