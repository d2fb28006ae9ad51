"""PyMC distributions for any model: a rounded report, and the laws of the true value."""
