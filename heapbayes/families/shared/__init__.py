"""What the models with rounding share."""
