"""Linear algebra, descents, tolerances and errors: what knows nothing of data or models."""
