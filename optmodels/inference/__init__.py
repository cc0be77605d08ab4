"""Inference that solves again: ratio tests, profiles, regions and the bootstrap."""
