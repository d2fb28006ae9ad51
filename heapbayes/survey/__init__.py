"""A survey's design: weights, strata and clusters."""
