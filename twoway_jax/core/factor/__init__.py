"""The arrow factor of J, which serves steps, whitening, standard errors and corrections alike."""
