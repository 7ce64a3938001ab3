"""A hint for a horizon that seems to be in another unit of time than the data."""

# How many of the smaller unit make one of the larger, with the likeliest pair first.
_PAIRS = {(365.25, "days", "years"), (12.0, "months", "years"), (30.4375, "days", "months")}


def unit_hint(horizon: float, last_time: float) -> str:
    """A sentence if the horizon is far outside, or far inside, the follow-up; or else nothing."""
    late = horizon > 3 * last_time
    early = 0 < horizon < last_time / 50
    for factor, small, large in sorted(_PAIRS, reverse=True) if late or early else ():
        converted = horizon / factor if late else horizon * factor
        if last_time / 20 <= converted <= last_time:
            theirs, ours = (small, large) if late else (large, small)
            return (
                f"If the horizon is in {theirs} and the data's times are in {ours}, give "
                f"{converted:.4g}."
            )
    return ""
