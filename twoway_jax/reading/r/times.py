"""R's POSIXct holds seconds since 1970 in UTC, but a period is a day on the clock of the person who saved it."""

from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from twoway_jax.reading.epochs import instants

_HOUR, _DAY = 3600, 86_400
_EAST_OF_THE_DATE_LINE = 10.5 * _HOUR  # in UTC, Hawaii's midnight is at 10:00 and New Zealand's at 11:00 or 12:00


def local_times(seconds: np.ndarray, zone: str | None) -> tuple[pd.DatetimeIndex, bool]:
    """Return the times, and whether the writer's zone had to be inferred."""
    codes, distinct = pd.factorize(np.where(np.isfinite(seconds), seconds, np.nan))
    times = pd.DatetimeIndex(instants(distinct, "s", "1970-01-01"))
    inferred = False
    if known := _zone(zone):
        zoned = times.tz_localize("UTC").tz_convert(known)
        clock = zoned.tz_localize(None)
        # Within a day the zone stays, or summer time would skip one hour and repeat another.
        times = clock if clock.normalize().is_unique or (clock - times).nunique() == 1 else zoned
    elif (days := _days_of_midnights(distinct)) is not None:
        times, inferred = pd.DatetimeIndex(instants(days, "D", "1970-01-01")), True
    return times.take(codes, allow_fill=True, fill_value=pd.NaT), inferred


def _zone(name: str | None) -> ZoneInfo | None:
    try:
        return ZoneInfo(name) if name else None
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


def _days_of_midnights(seconds: np.ndarray) -> np.ndarray | None:
    """Return the days, if the times could all be midnight in one zone other than UTC."""
    if not (seconds % _DAY).any() or (seconds % (_HOUR / 4)).any():
        return None
    first = seconds[0] % _DAY
    days = np.rint((seconds - first) / _DAY)
    drift = seconds - first - days * _DAY  # by summer time, or a change of zone
    if np.ptp(drift) > 2 * _HOUR or len(np.unique(days)) < len(days):
        return None
    return days + (first > _EAST_OF_THE_DATE_LINE)
