"""Games with private types, in which a whole population shares one equilibrium."""
