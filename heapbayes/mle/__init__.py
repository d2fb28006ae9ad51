"""The maximum-likelihood engine."""
