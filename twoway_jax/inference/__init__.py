"""What follows from an estimate: covariances, averages, predictions, tests and diagnostics."""
