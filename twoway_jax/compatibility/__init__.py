"""What works with what: a model's traits, and the one table of what each request cannot take."""
