"""CSV and similar text: its dialect, and what its cells mean."""
