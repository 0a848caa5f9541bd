"""Whether to show what a long wait is for."""

import sys


def wants_progress(progress: bool | None) -> bool:
    return (
        (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules if progress is None else progress
    )
