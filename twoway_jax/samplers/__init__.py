"""Markov chains on the log posterior. Each kernel is a pair of pure functions: `begin` and `step`."""
