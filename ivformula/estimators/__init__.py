"""A file for each estimator, with its options and its arithmetic."""
