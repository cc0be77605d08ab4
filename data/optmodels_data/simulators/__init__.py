"""One module for each simulator, with a function ``simulate(rng, n=..., *, ...)``."""
