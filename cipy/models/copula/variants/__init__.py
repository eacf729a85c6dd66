"""One-sided non-compliance, and the restrictions of appendix E."""
