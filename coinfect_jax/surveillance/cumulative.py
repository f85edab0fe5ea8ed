"""Running totals that are corrected, or are updated less often than their rows."""

import bisect

import numpy as np

_BRIEF = 3  # rows


def standing_totals(totals: np.ndarray) -> np.ndarray:
    """The positions of the totals that no correction overturns.

    A fall overturns the earlier totals that exceed it. But a brief dip far into the past is itself
    the error; and a fall below the first total, or to under half, starts the count afresh.
    """
    values: list[float] = totals.tolist()
    kept, floor = [0], 0
    for i, total in enumerate(values[1:], 1):
        peak = values[kept[-1]]
        if total < peak:
            standing = bisect.bisect_right(kept, total, lo=floor, key=values.__getitem__)
            overturned = len(kept) - standing
            ahead = enumerate(values[i + 1 : i + 1 + _BRIEF], 1)
            dip = next((rows for rows, later in ahead if later >= peak), None)
            if dip and (standing == floor or overturned > _BRIEF * dip):
                continue
            if standing == floor or (overturned > _BRIEF and 2 * total < values[kept[-_BRIEF - 1]]):
                floor = len(kept)
            else:
                del kept[standing:]
        kept.append(i)
    return np.array(kept)


def rows_between_updates(rises: np.ndarray) -> int | None:
    """How many rows a total usually stands still for, if that is unlikely to be chance."""
    updates = np.flatnonzero(rises > 0)
    waits = np.diff(updates)
    if len(waits) < 2:
        return None
    sudden = (waits > 2) & (rises[updates[1:]] >= 5 * waits)
    if sudden.sum() >= min(3, len(waits)):
        return int(np.median(waits[sudden]))
    is_regular = len(waits) >= 5 and waits.min() > 1 and not (waits % waits.min()).any()
    return int(waits.min()) if is_regular else None
