"""What users hold: results, estimates and comparisons."""
