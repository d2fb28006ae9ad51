"""What users ask of a result: shares, means, predictions and effects."""
