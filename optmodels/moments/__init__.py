"""Moment models, estimated by generalised empirical likelihood and GMM."""
