"""`python -m twoway_jax` is the `twoway-jax` command."""

import sys

from twoway_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
