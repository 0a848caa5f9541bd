"""Simulated panels, Monte Carlo studies, and the configs that describe them."""
