"""IntervalPanel: a linear fixed-effects model whose outcome is seen only as a bracket."""
