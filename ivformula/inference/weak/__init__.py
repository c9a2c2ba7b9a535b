"""Tests and sets that hold however weak the instruments are."""
