"""Production functions with productivity driven by R&D, and the analyses built on them."""

from optmodels.production.model import Production

__all__ = ["Production"]
