"""Checks on arguments and columns, and what every reader shares."""
