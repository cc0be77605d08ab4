"""With this folder on PYTHONPATH, IPOPT is taken from casadi's wheel, as it is on Python 3.14."""

raise ImportError("hidden by the tests")
