"""What knows about XLA, devices and files, and nothing about statistics."""
