"""The reports, moved back to the true values that may have given them."""
