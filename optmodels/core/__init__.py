"""What every estimator shares: the sample, formulas, the Problem and the Result."""
