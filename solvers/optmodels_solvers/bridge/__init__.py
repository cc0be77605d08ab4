"""The compiler from Pyomo expressions to array code with exact derivatives."""
