"""Whether a fitted model describes the reports."""
