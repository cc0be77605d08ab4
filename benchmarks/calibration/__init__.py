"""Simulated designs, and the study of how often intervals cover in them."""
