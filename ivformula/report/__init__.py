"""Summaries, comparison tables, their formats and the plots. Knows plain values only."""
