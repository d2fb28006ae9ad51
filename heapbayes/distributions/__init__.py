"""PyMC distributions for any model: a rounded report, and distributions of the true value."""
