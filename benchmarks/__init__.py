"""Speed and memory of twoway_jax against its targets and its peers: `python -m benchmarks --help`."""
