"""The exact conditional logit, for static logit and binomial models."""
