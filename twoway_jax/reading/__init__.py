"""From a file, or another library's frame, to a plain pandas frame."""
