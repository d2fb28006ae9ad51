"""Saved files by version. What only the files of earlier releases need is kept here."""
