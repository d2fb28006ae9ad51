"""What the values of a column mean: codes, labels, units and dates."""
