"""How true values become reports, and how to find heaps in data."""
