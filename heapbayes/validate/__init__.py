"""Checks on arguments and columns, with what all layers share: limits, array types and labels."""
