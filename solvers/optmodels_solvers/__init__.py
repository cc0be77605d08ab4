"""Optimisation: from a Pyomo model to derivatives, a solver and a certificate."""
