"""The frozen result, and the ways to show and keep it."""
