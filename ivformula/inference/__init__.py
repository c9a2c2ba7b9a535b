"""Instrument strength, specification tests, weak-instrument sets and the bootstrap."""
