"""The statsmodels faces of the estimators."""
