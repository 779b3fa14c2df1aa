"""What users compute from fitted items: tables, scores, predictions and fit statistics."""
