"""Saved results: the archive, and a module for each version of the format."""
