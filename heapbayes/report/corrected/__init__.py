"""Figures of corrected results beside the reported ones."""
