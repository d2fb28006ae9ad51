"""Saved files by version. Each module says which parameter each saved number belongs to."""
