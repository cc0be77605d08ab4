"""Linear algebra, the sandwich, descents and tolerances: what knows nothing of data or models."""
