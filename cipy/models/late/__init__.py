"""Local effects for compliers."""
