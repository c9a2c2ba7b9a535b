"""The user's table to clean columns and a sample."""
