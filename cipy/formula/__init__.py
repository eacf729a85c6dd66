"""From text and a table to roles and clean columns."""
