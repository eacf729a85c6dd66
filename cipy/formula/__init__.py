"""From formula text and a data frame to roles, clean rows and design arrays."""
