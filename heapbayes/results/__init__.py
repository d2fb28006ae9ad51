"""What fits and posteriors have in common."""
