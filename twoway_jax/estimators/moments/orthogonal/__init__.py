"""The orthogonal estimator: the integrated score, less all that a wrong prior for the unit effects could put there.

It is approximate functional differencing (Dhaene and Weidner 2023; Bonhomme 2012), with a ridge for their iterations.
"""
