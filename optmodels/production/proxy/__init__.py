"""Estimators that read productivity off a proxy, and need no prices."""
