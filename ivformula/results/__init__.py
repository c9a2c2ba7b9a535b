"""The statsmodels faces of a fit."""
