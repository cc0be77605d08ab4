"""A Pyomo model as it stands, in about a screen of text or of LaTeX."""
