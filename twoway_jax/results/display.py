"""Kept for the programs that import from here."""

from twoway_jax.reporting.tables import escaped_for_latex

__all__ = ["escaped_for_latex"]
