"""Rubin's rules for estimates from several imputed tables."""

import numpy as np

from ..base.types import Host
from .significance import critical_t


def _observed(complete: float) -> float:
    """The observed data's degrees of freedom, if imputation added no variance."""
    return complete * (complete + 1) / (complete + 3)


def rubin(
    values: Host, errors: Host, level: float, complete: float | None = None
) -> dict[str, float]:
    """With the degrees of freedom of the `complete` data, they are Barnard and Rubin's."""
    from scipy.special import stdtr

    count = len(values)
    mean = float(values.mean())
    between = (1 + 1 / count) * values.var(ddof=1)
    error = np.sqrt(np.mean(errors**2) + between)
    missing = between / error**2 if error else 0.0  # the share of the variance due to imputation
    df = (count - 1) / max(missing, 1e-6) ** 2
    if complete is not None:
        df = 1 / (1 / df + 1 / (_observed(complete) * max(1 - missing, 1e-6)))
    half = critical_t(level, df) * error
    p = float(2 * stdtr(df, -abs(mean) / error)) if error else np.nan
    limits = {"lower": mean - half, "upper": mean + half}
    return {"value": mean, "se": error, **limits, "df": df, "missing": missing, "p": p}


def joint_test(values: Host, covs: Host, complete: float) -> dict[str, float]:
    """Li, Raghunathan and Rubin's D1, on Reiter's (2007) degrees of freedom where he gives them."""
    from scipy.special import fdtrc

    count, k = values.shape
    mean = values.mean(0)
    within = covs.mean(0)
    between = np.atleast_2d(np.cov(values, rowvar=False))
    variance_increase = max((1 + 1 / count) * np.trace(np.linalg.solve(within, between)) / k, 1e-12)
    statistic = mean @ np.linalg.solve(within, mean) / (k * (1 + variance_increase))
    t = k * (count - 1)
    most = _observed(complete)
    df = min(t * (1 + 1 / k) * (1 + 1 / variance_increase) ** 2 / 2, most)
    a = variance_increase * t / (t - 2) if t > 4 else np.inf
    if most > 4 * (1 + a):  # Reiter's formula divides by this difference, and by t - 4
        two = most - 2 * (1 + a)
        four = most - 4 * (1 + a)
        more = two / ((1 + a) ** 2 * four) + 8 * two / ((1 + a) * four**2) + 4 / ((1 + a) * four)
        more += 4 / (four * two) + 16 * two / four**3 + 8 / four**2
        df = 4 + 1 / (1 / four + a**2 * more / (t - 4))
    return {"statistic": statistic, "df": k, "df_error": df, "p": float(fdtrc(k, df, statistic))}
