"""The searches for a maximum, and whether what they found is one."""
