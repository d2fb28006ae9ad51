"""The likelihood of a report that leaves a short window of possible true values."""
