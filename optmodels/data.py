"""Bundled data sets, and simulators."""

from optmodels_data import load, simulate

__all__ = ["load", "simulate"]
