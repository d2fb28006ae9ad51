"""A whole number that was rounded: HeapedHazard and HeapedOrdinal."""
