"""Labels, tables and plots, from plain frames."""
