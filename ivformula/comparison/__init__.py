"""Several fits side by side, ours and statsmodels'."""
