"""Steps that only ever go downhill. They give starting values, and never an estimate.

An interior-point solver trades the objective against feasibility, and from a poor start that can
carry it to another basin. It is started from where these end.
"""
