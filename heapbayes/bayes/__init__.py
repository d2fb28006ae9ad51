"""The Bayesian engine. PyMC is imported only when a graph is built."""
