"""What a model says, as values: conditions, densities and restrictions."""
