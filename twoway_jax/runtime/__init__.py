"""What knows about XLA and devices, and nothing about statistics."""
