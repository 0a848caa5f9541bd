"""Quasi-differenced moments, for an exponential or a linear mean with lagged outcomes or feedback."""
