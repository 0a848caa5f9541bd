"""From a frame to a `Sample`: the index, the calendar, lags and outcomes."""
