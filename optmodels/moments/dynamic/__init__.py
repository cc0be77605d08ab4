"""Dynamic panels by difference and system GMM."""
