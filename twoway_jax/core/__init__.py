"""Pure JAX on fixed-shape arrays with masks. Rows fill an (S, C) table; components come first, as in (d, S, C)."""
