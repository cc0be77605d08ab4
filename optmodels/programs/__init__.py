"""A user's own Pyomo model as an estimator."""
