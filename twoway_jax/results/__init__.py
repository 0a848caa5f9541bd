"""The released import path of `escaped_for_latex`, whose home is `twoway_jax` itself."""
