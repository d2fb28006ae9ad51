"""New reports for the people of a model."""
