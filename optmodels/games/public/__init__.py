"""The entry game with public covariates, in which each market has its own equilibrium."""
