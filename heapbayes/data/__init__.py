"""Readers, formulas, input checks and bundled data."""
