"""The models: one folder each, with its constructor, likelihood and PyMC graph."""
