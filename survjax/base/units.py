"""A hint for a horizon that seems to be in another unit of time than the data."""

# How many of the smaller unit make one of the larger, with the likeliest pair first.
_PAIRS = ((365.25, "days", "years"), (30.4375, "days", "months"), (12.0, "months", "years"))


def unit_hint(horizon: float, last_time: float) -> str:
    """A sentence if the horizon is far outside, or far inside, the follow-up; or else nothing."""
    late = horizon > 3 * last_time
    early = 0 < horizon < last_time / 50
    if not (late or early):
        return ""
    for factor, small, large in _PAIRS:
        converted = horizon / factor if late else horizon * factor
        if last_time / 20 <= converted <= last_time:
            horizon_unit = small if late else large
            data_unit = large if late else small
            return (
                f"If the horizon is in {horizon_unit} and the data's times are in {data_unit}, "
                f"give {converted:.4g}."
            )
    return ""
