"""Summaries, tables and plots: functions of plain values, which know no `Fit`."""
