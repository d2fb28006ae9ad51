"""Shared by models in which a report leaves a short window of possible true values."""
