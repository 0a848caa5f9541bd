"""Figures of tables and draws. These modules are imported on first use, and Matplotlib with them."""
