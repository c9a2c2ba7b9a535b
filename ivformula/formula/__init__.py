"""Text to roles: every dialect ends in one frozen `IVFormula`. Knows no data."""
