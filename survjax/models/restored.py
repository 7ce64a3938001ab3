"""A saved model as a fit of its own kind, so that every measure judges it as it did the first."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..backend.tracing import as_float
from ..base.types import Coefs, Host, Matrix
from ..data.build import from_arrays
from ..data.rows import Rows, Subjects
from ..data.survival_data import SurvivalData
from .aalen import AalenFit
from .aalen.options import checked_options
from .aalen.smoothing import smoothed
from .aft import AFTFit
from .base import KEPT
from .competing import CauseSpecificFit, FineGrayFit
from .cox import CoxFit
from .cox.frailty import GammaFrailtyFit
from .equations import Accelerated, ByCause, Spline, Varying
from .fit import Fit
from .lin_ying import LinYingFit
from .portable import Portable
from .royston_parmar.estimation import Options
from .royston_parmar.fit import ConstantEffects, VaryingEffects
from .sparse import blank


class _FromEquation(eqx.Module):
    stored: Any = eqx.field(kw_only=True, metadata=KEPT)

    def curves_for(self, subjects: Subjects) -> Any:
        return self.stored.curves(subjects)

    def followed_until(self, subjects: Subjects) -> Host:
        return self.stored.followed_until(subjects)


class _Cox(_FromEquation, CoxFit):
    pass


class _FineGray(_FromEquation, FineGrayFit):
    pass


class _Frailty(_FromEquation, GammaFrailtyFit):
    pass


class _LinYing(_FromEquation, LinYingFit):
    pass


class _CauseSpecific(_FromEquation, CauseSpecificFit):
    def curves_for(self, subjects: Subjects) -> Any:
        place = None if self.cause is None else self.data.causes.index(self.cause)
        return self.stored.for_cause(place).curves(subjects)


class _Aalen(_FromEquation, AalenFit):
    def ranking(self, rows: Rows, bandwidth: Coefs | None = None) -> tuple[Matrix, Matrix]:
        table = self.stored.baseline
        width: Any = self.bandwidth if bandwidth is None else bandwidth
        widths = jnp.broadcast_to(width, table.value.shape[1:])
        own = self.data.rows.replace(time=table.time)
        return rows.x, smoothed(own, table.gains(table.value), widths, rows.time)[:, 1:]

    def title(self) -> str:
        return "Aalen additive model"


_STEPPED = {kind.model: kind for kind in (_Cox, _FineGray, _Frailty, _LinYing)}


def stand_in(saved: Portable) -> SurvivalData:
    """The model's labels, and for each stratum a row of zeros that is followed to the end."""
    count = len(saved.labels.strata or [0])
    labels = saved.labels
    zeros = np.zeros(count)
    rows = from_arrays(
        zeros + saved.last_time, zeros, np.zeros((count, len(labels.names))),
        strata=np.arange(count), n_strata=count, offset=zeros if saved.offset else None,
    ).rows  # fmt: skip
    if saved.competing:
        rows = rows.replace(competing=rows.event)
    elif saved.causes:
        rows = rows.replace(cause=jax.device_put(np.zeros(rows.size, np.int32)))
    data = SurvivalData(rows.replace(causes=saved.causes), count, labels)
    return data.relabelled(withheld=" ".join(saved.history), horizons=saved.horizons or ())


def _shared(data: SurvivalData) -> dict[str, Any]:
    none = np.zeros(data.p, bool)
    return {"data": data, "status": np.int32(0), "aliased": none, "diverging": none}


def _linear(equation: Any, data: SurvivalData) -> dict[str, Any]:
    cov = None if equation.cov is None else np.asarray(equation.cov)[: data.p, : data.p]
    se = np.full(data.p, np.nan) if cov is None else np.sqrt(np.diag(cov))
    own = {"coef": equation.coef, "beta": equation.coef, "se": np.where(se > 0, se, np.nan)}
    return _shared(data) | own | {"cov": cov, "centre": equation.centre}


def _stepped(kind: Any, equation: Any, data: SurvivalData, ties: str | None) -> Any:
    fields = _linear(equation, data) | {"stored": equation}
    if kind in (_Cox, _Frailty):
        fields |= {"ties": ties, "stable": False}
        fields |= (
            {"between": np.zeros((data.p,) * 2)}
            if kind is _Cox
            else {"variance": equation.extra[0, ...]}
        )
    return blank(kind, **fields)


def _accelerated(equation: Accelerated, data: SurvivalData) -> AFTFit:
    equation = equation.recentred(np.zeros(data.p))
    p = data.p
    fields = _linear(equation, data)
    scale = np.exp(equation.extra[1:])
    error = np.nan if equation.cov is None else np.sqrt(equation.cov[p, p])
    fields |= {
        "coef": np.append(equation.extra[0], equation.coef),
        "se": np.append(error, fields["se"]),
    }
    fields |= {"level": equation.extra[0, ...], "scale": scale if scale[1:].size else scale[0, ...]}
    return blank(AFTFit, **fields, dist=equation.dist)


def _spline(equation: Spline, data: SurvivalData, listed: bool) -> Any:
    fields = _linear(equation, data)
    (level, effects) = equation.splines(np)
    inner = equation.knots[1:-1]
    options = Options(inner if listed else None, len(inner), equation.scale, equation.varying, None)
    fields |= {"level": level, "effects": effects, "knots": equation.knots, "options": options}
    if equation.varying:
        del fields["beta"]
    return blank(VaryingEffects if equation.varying else ConstantEffects, **fields)


def restored(saved: Portable) -> Fit:
    """It serves to judge other rows, and has nothing that rests on its own."""
    data = stand_in(saved)
    equation = saved.equation
    ties = saved.options["ties"]
    if isinstance(equation, ByCause):
        parts = zip(data.causes, equation.equations, equation.terms, strict=True)
        fits = {c: _stepped(_Cox, own, terms.data(data, c), ties) for c, own, terms in parts}
        fit: Fit = blank(
            _CauseSpecific, **_shared(data), fits=fits, terms=equation.terms, stored=equation
        )
    elif isinstance(equation, Varying):
        width = as_float(saved.options["bandwidth"] or saved.last_time / 8)
        options = checked_options("ols", None, None, None)
        fit = blank(_Aalen, **_shared(data), bandwidth=width, options=options, stored=equation)
    elif isinstance(equation, Accelerated):
        fit = _accelerated(equation, data)
    elif isinstance(equation, Spline):
        fit = _spline(equation, data, saved.options["listed_knots"])
    else:
        fit = _stepped(_STEPPED[saved.model], equation, data, ties)
    return jax.device_put(fit)
