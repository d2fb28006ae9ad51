"""From a column to a model: the scan, and the search behind `correct`."""
