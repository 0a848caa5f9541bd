"""What users call: thin, and the only folder that knows all those before it."""

from twoway_jax.api.fitting import fit

__all__ = ["fit"]
