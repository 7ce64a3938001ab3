"""A call of every public entrance. Models, measures and methods are found by themselves."""

import contextlib
import functools
import inspect
import io
import json

import numpy as np
import pandas as pd
from contract import EXPORTED_MEASURES, MODELS
from scipy import sparse

import survjax as sj
from survjax.cli import main

FUNCTIONS = {name for name in sj.__all__ if inspect.isfunction(getattr(sj, name))}
WITHOUT_A_TABLE = {
    "sample_size": "It takes numbers alone.",
    "population_time_r2": "It takes a law's numbers alone.",
}
# These are the steps by which every study comes about.
IN_EVERY_STUDY = {"from_formula", "load", "save", "data"}
ENTRANCES = {}
_DRAWS = 20


def entrance(name):
    def register(call):
        ENTRANCES[name] = call
        return call

    return register


def _takes(function, name):
    return name in inspect.signature(function).parameters


def _arguments(study, function):
    """A value for each argument that is needed, or that a fit and its stand-ins must share."""
    known = {
        "times": study.times,
        "horizons": study.times,
        "thresholds": [0.2, 0.4],
        "probabilities": [0.25, 0.5],
        "groups": np.asarray(study.table.g),
        "column": 0,
        "along": _score(study),
    }
    parameters = inspect.signature(function).parameters
    needed = [n for n, p in parameters.items() if p.default is p.empty and n in known]
    shared = {"new": study.other, "cause": study.cause, "draws": _DRAWS}
    return {n: known[n] for n in needed} | {n: v for n, v in shared.items() if n in parameters}


def _measured(function, elsewhere, study):
    options = _arguments(study, function) | {"cause": study.cause}
    if _takes(function, "horizon"):
        options["horizon"] = study.horizon
    if elsewhere:
        return function(study.model, data=study.other, **options)
    return function(study.model, **options)


_OF_A_MODEL = "auc_curve", "brier_curve", "ipa_curve", "rank_r2_curve", "calibration", "net_benefit"
for _name in (*EXPORTED_MEASURES, *_OF_A_MODEL):
    ENTRANCES[_name] = functools.partial(_measured, getattr(sj, _name), False)
    ENTRANCES[f"{_name} elsewhere"] = functools.partial(_measured, getattr(sj, _name), True)


def _by_subject(study, values):
    """Weighted sums for each subject. Aalen's model has added up a subject's rows already."""
    values = np.nan_to_num(np.asarray(values))
    rows = study.table.assign(weight=np.asarray(study.data.weights))
    if len(values) != len(rows):
        rows = rows.drop_duplicates("id").sort_values("id")
    parts = values.reshape(len(rows), -1).T
    return np.array([np.bincount(rows.id, part * rows.weight) for part in parts])


def _member(name, study):
    """A method or an attribute of the model."""
    found = getattr(study.model, name, None)
    if found is None:
        raise sj.InputError("This kind of model does not have it.")
    if name == "refit":
        found = found(study.data).to_pandas()
    elif name == "with_coef":
        held = found(0.8 * study.fit.to_pandas().estimate.drop("(Intercept)", errors="ignore"))
        found = held.incidence(study.times, study.other, cause=study.cause)
    elif name == "fits":
        found = [one.to_pandas() for one in found.values()]
    elif callable(found):
        found = found(**_arguments(study, found))
    if name == "cumulative_residuals":
        return {"observed": found.observed, "se": found.se, "p": found.p}
    if name == "leverage":
        return _by_subject(study, found.leverage)
    if name.endswith("residuals") and hasattr(found, "shape"):
        return _by_subject(study, found)
    return found


def members(fit):
    """The calls of all that Tab shows on a fit."""
    names = [name for name in dir(fit) if name not in IN_EVERY_STUDY]
    return {f"fit.{name}": functools.partial(_member, name) for name in names}


def _model(name, study):
    if name != study.model_name:
        raise sj.InputError("The study has another model.")
    return study.fit.to_pandas()


for _name in MODELS:
    ENTRANCES[_name] = functools.partial(_model, _name)


def _curve(function, study):
    return function(study.data, **_arguments(study, function), by=study.names["s"])


for _name in "kaplan_meier", "nelson_aalen", "aalen_johansen":
    ENTRANCES[_name] = functools.partial(_curve, getattr(sj, _name))


def _score(study):
    """A fixed score for each row, which no change touches."""
    return np.log(study.table.b.to_numpy())


def _one_cause(study):
    return study.data.for_cause(1) if study.cause else study.data


def _flags(study):
    options = study.read_options | study.options | {"cause": study.cause}
    given = [f"--{name.replace('_', '-')}={v}" for name, v in options.items() if v is not None]
    return [*given, f"--model={study.model_name.replace('_', '-')}"]


def _command(*arguments):
    out, errors = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(errors):
        code = main(list(map(str, arguments)))
    if code:
        raise sj.InputError(errors.getvalue().strip())
    return out.getvalue()


def _json(command, study, *more):
    return json.loads(_command(command, study.source, *more, *_flags(study), "--json"))


@entrance("predict")
def _predict(study):
    if study.via == "equation":
        return {"risk": _equation(study)}
    if study.via == "command":
        study.fit.save(path := study.folder / "model.json", exact_limits=True)
        cause = [f"--cause={study.cause}"] if study.cause else []
        text = _command("predict", path, study.other, "--horizon", study.horizon, *cause)
        added = pd.read_csv(io.StringIO(text)).to_numpy()[:, -3:].astype(float)
        return dict(zip(("risk", "lower", "upper"), added.T, strict=True))
    found = sj.predict(study.model, study.other, horizon=study.horizon, cause=study.cause)
    figures = {"risk": found.risk, "lower": found.lower, "upper": found.upper}
    if study.via == "saved at horizons":
        return figures
    return figures | {"median_time": found.median, "mean_time": found.restricted_mean}


@entrance("predict from a start")
def _predict_later(study):
    options = {"start": study.times[0], "horizon": study.horizon, "cause": study.cause}
    found = sj.predict(study.model, study.other, **options)
    return {"risk": found.risk, "lower": found.lower, "upper": found.upper}


@entrance("predict along a path")
def _predict_path(study):
    """Each of three subjects has the values of one row of the table, and then of another."""
    data = study.data_with("{a} + {g}")
    _, first_rows = np.unique(study.table.id, return_index=True)
    x = np.asarray(data.x)[first_rows[:6]]
    start = np.tile([0, study.times[1]], 3)
    stop = np.tile(study.times[1:], 3)
    pieces = sj.from_arrays(stop, np.arange(6) % 2, x, start=start, names=data.names)
    options = {"horizon": study.horizon, "cause": study.cause, "path": np.arange(6) // 2}
    return sj.predict(_breslows(data), pieces, **options).risk


@entrance("brier from a start")
def _brier_later(study):
    options = {"data": study.other, "cause": study.cause}
    later = sj.brier(study.model, start=study.times[0], horizon=study.horizon, **options)
    return [later.value, sj.auc(study.model, within=study.horizon, **options).value]


def _breslows(data):
    return (sj.cause_specific if data.causes else sj.cox)(data, ties="breslow")


@entrance("landmarks")
def _landmarks(study):
    fit = _breslows(sj.landmarks(study.data, study.times[:2], within=study.horizon))
    options = {"start": study.times[1], "within": study.horizon, "cause": study.cause}
    return sj.predict(fit, study.other, **options).risk


@entrance("over_landmarks")
def _over_landmarks(study):
    options = {"within": study.horizon, "model": _breslows, "cause": study.cause, "bootstrap": 2}
    found = sj.over_landmarks(study.data, study.times[:2], **options)
    return [found.figures[curve]["apparent"] for curve in ("current", "entry")]


@entrance("equation")
def _equation(study):
    code = compile(sj.equation(study.model, horizon=study.horizon, cause=study.cause), "", "exec")
    rows = study.new.rename(columns=study.names).to_dict("records")
    for row in rows:
        exec(code, row)
    return np.array([row["risk"] for row in rows], float)


@entrance("explain")
def _explain(study):
    if study.via == "command":
        return _json("explain", study, study.formula)
    return sj.explain(study.model, cause=study.cause)


@entrance("explain page")
def _page(study):
    """It must come about, and users' names must stay text."""
    page = sj.explain(study.model, cause=study.cause, measures="concordance").to_html()
    return {"pictures": page.count("<img"), "markup": page.count("<b>")}


@entrance("validate")
def _validate(study):
    options = {"horizon": study.horizon, "bootstrap": _DRAWS}
    if study.via == "command":
        return _json("validate", study, study.formula, *(f"--{n}={v}" for n, v in options.items()))
    return sj.validate(study.model, cause=study.cause, **options)


@entrance("validate elsewhere")
def _validate_elsewhere(study):
    if study.via == "command":
        more = f"--on={study.other}", f"--horizon={study.horizon}", "--bootstrap=0"
        return _json("validate", study, study.formula, *more, f"--by={study.names['g']}")
    options = {"horizon": study.horizon, "bootstrap": 0, "by": study.names["g"]}
    found = sj.validate(study.model, data=study.other, cause=study.cause, **options).to_dict()
    groups = found["subgroups"]["groups"]
    found["subgroups"]["groups"] = dict(sorted(groups.items()))
    return found


_SMALLER = "log({b})"


@entrance("compare")
def _compare(study):
    if study.via == "command":
        return _json("compare", study, study.formula_with(_SMALLER), study.formula, "--bootstrap=0")
    smaller = study.fitted(study.data_with(_SMALLER))
    return sj.compare(smaller, study.fit, bootstrap=0, cause=study.cause)


@entrance("compare elsewhere")
def _compare_elsewhere(study):
    smaller = study.fitted(study.data_with(_SMALLER))
    options = {"data": study.other, "horizon": study.horizon, "cause": study.cause}
    return sj.compare(smaller, study.model, bootstrap=0, **options)


@entrance("reclassification")
def _reclassification(study):
    smaller = study.fitted(study.data_with(_SMALLER))
    options = {"horizon": study.horizon, "cause": study.cause, "bootstrap": 0}
    return sj.reclassification(smaller, study.fit, **options)


@entrance("reclassification elsewhere")
def _reclassification_elsewhere(study):
    smaller = study.fitted(study.data_with(_SMALLER))
    options = {"data": study.other, "horizon": study.horizon, "cause": study.cause}
    return sj.reclassification(smaller, study.model, cuts=[0.2, 0.4], **options)


@entrance("select")
def _select(study):
    """Stepwise, since it draws nothing."""
    return {"kept": sj.select(study.fit, "stepwise").mask}


def _partial(measure, place, study):
    """Given the first term, which others may contain, or the last, which may contain others."""
    term = list(study.data.terms())[place]
    return measure(study.fit, given=[term], cause=study.cause)


for _name in "kent_oquigley", "latent_r2", "rank_r2", "heller":
    ENTRANCES[f"{_name} given"] = functools.partial(_partial, getattr(sj, _name), -1)
ENTRANCES["heller given a margin"] = functools.partial(_partial, sj.heller, 0)


@entrance("recalibrate")
def _recalibrate(study):
    local = sj.recalibrate(study.model, study.other, slope=True)
    found = sj.predict(local, study.other, horizon=study.horizon)
    return {"risk": found.risk, "interval": [found.lower, found.upper]}


@entrance("pool")
def _pool(study):
    """Two tables that differ in `b`, as imputed ones might."""
    other = study.replace(table=study.table.assign(b=study.table.b * 1.1 ** (study.table.id % 3)))
    with contextlib.closing(other):
        fits = [study.fit, other.fit]
    pooled = sj.pool([sj.explain(fit, cause=study.cause) for fit in fits])
    found = sj.predict(pooled.model, study.other, horizon=study.horizon, cause=study.cause)
    return pooled.to_dict() | {"risk": found.risk}


@entrance("anova")
def _anova(study):
    return sj.anova(study.model, cause=study.cause).to_pandas()


@entrance("contrast")
def _contrast(study):
    """Two values of `a` in the same stratum, at some times; then two levels of `g`."""
    rows = study.new[:3].rename(columns=study.names)
    a = study.names["a"]
    g = study.names["g"]
    moved = rows.assign(**{a: study.new.a[3:6].to_numpy()})
    found = [sj.contrast(study.model, rows, moved, times=study.times, cause=study.cause)]
    if study.model_name != "aalen":
        at = {a: study.new.a[0]}
        found.append(sj.contrast(study.model, {g: "q"} | at, {g: "r"} | at, cause=study.cause))
    unit = study.unit if study.model_name == "lin_ying" else 1  # its effects are rates
    return [{"value": one.value * unit, "se": one.se * unit, "p": one.p} for one in found]


@entrance("from_arrays")
def _from_arrays(study):
    table = study.table
    options = {"start": table.start} if study.in_pieces or study.outcome == "late entry" else {}
    options |= {"weights": table.w} if "weights" in study.reading else {}
    data = sj.from_arrays(
        table.time.fillna(table.lower), table.status > 0, table[["a", "b"]], **options
    )
    return sj.cox(data, ties="breslow").loglik


@entrance("split_follow_up")
def _split(study):
    pieces = sj.split_follow_up(study.data_with("{a} + {g}"), study.times[1:2], varying=[0])
    loglik = sj.cox(pieces.for_cause(1) if study.cause else pieces, ties="breslow").loglik
    return {"loglik": loglik}


@entrance("predict after a split")
def _predict_split(study):
    pieces = sj.split_follow_up(study.data_with("{a} + {g}"), study.times[1:2], varying=[2, 1])
    return sj.predict(_breslows(pieces), study.other, horizon=study.horizon, cause=study.cause).risk


def _concordance(study):
    """As a statistic of the data."""
    fit = study.fit
    return lambda data: sj.concordance(fit.refit(data), cause=study.cause).value


def _focused(study):
    return study.fit.for_cause(study.cause)


def _influence(study):
    fit, new = study.fit, study.other

    def risk(data):
        return fit.refit(data).incidence(study.horizon, new, cause=study.cause)[0]

    found = sj.influence(risk, study.data)
    return {"value": found.value, "se": found.se}


def _trained(study):
    return sj.procedure(study.fitted, study.data).for_cause(study.cause)


def _learner_of_curves(study):
    def train(rows):
        fit = sj.cox(rows, ties="breslow")
        return lambda x, times: fit.survival(times, x)

    data = study.data_with("{a} + {g}")
    return sj.ipa(sj.procedure(train, data, curves=True), horizon=study.horizon)


def _looped(study):
    return sj.bootstrap(_concordance(study), study.data, replicates=2, batched=False).estimate


def _linear(study):
    drawn = sj.bootstrap(_concordance(study), study.data, replicates="linear")
    return {"estimate": drawn.estimate, "drawn": drawn.se}


def _like(study):
    return sj.scenarios.like(study.fit)


def _events(data):
    return data.event.mean()


def _groups(study):
    return {"first": [study.names["a"]], "second": [study.names["g"]]}


def _permuted(study):
    options = {"groups": _groups(study), "permutations": 2, "cause": study.cause}
    return sj.importance(study.fit, "concordance", data=study.other, **options)


def _codes(study):
    """Each subject has some of five."""
    return sparse.csr_array(study.table.id.to_numpy()[:, None] % np.arange(3, 8) == 1)


def _screened(study):
    found = sj.screen(study.fit, _codes(study), keep=2)
    return {"kept": found.columns, "C": sj.concordance(found.fit).value}


def _sparse_lasso(study):
    return {"kept": sj.sparse_lasso(study.fit, _codes(study), lasso=2.0).columns}


def _scorer(study):
    y = np.rec.fromarrays([study.table.status > 0, study.table.time.fillna(study.table.lower)])
    if study.in_pieces or "weights" in study.reading:
        raise sj.InputError("A scorer takes one row for each subject.")
    score = type("Fixed", (), {"predict": lambda self, x: _score(study)})()
    return sj.scorer(sj.concordance)(score, study.table[["a"]], y)


ENTRANCES |= {
    "debias": lambda s: sj.debias(_focused(s)),
    "importance": lambda s: sj.importance(s.fit, cause=s.cause),
    "importance of groups": lambda s: sj.importance(s.fit, groups=_groups(s), cause=s.cause),
    "importance by permuting": _permuted,
    "shapley": lambda s: sj.shapley(s.fit, cause=s.cause),
    "shapley of groups": lambda s: sj.shapley(s.fit, groups=_groups(s), cause=s.cause),
    "transition_r2": lambda s: sj.transition_r2(s.fit),
    "compare_laws": lambda s: sj.compare_laws(s.data).to_pandas(),
    "compare_knots": lambda s: sj.compare_knots(s.data, knots=[0, 1]).to_pandas(),
    "cox_loss": lambda s: sj.cox_loss(_score(s), _one_cause(s), ties="breslow"),
    "aft_loss": lambda s: sj.aft_loss(_score(s) - np.log(s.unit), _one_cause(s)),
    "rank_loss": lambda s: sj.rank_loss(_score(s), _one_cause(s)),
    "scored": lambda s: sj.cox(sj.scored(_score(s), _one_cause(s)), ties="breslow").to_pandas(),
    "scorer": _scorer,
    "influence": _influence,
    "bootstrap": lambda s: sj.bootstrap(_concordance(s), s.data, replicates=_DRAWS),
    "bootstrap linear": _linear,
    "bootstrap in a loop": _looped,
    "ipa of a learner of curves": _learner_of_curves,
    "concordance by risk": lambda s: sj.concordance(s.model, data=s.other, rank_by="risk"),
    "rank_r2 by hazard": lambda s: sj.rank_r2(s.model, data=s.other, rank_by="hazard"),
    "optimism": lambda s: sj.optimism(_focused(s), sj.concordance, replicates=_DRAWS),
    "cross_validate": lambda s: sj.cross_validate(_focused(s), sj.concordance, folds=3),
    "procedure": lambda s: sj.cross_validate(_trained(s), sj.concordance, folds=3),
    "lasso_path": lambda s: np.count_nonzero(sj.lasso_path(s.fit, count=4).coef, 1),
    "screen": _screened,
    "sparse_lasso": _sparse_lasso,
    "time_r2 of those who fail": lambda s: sj.time_r2(s.model, weighting="failing"),
    "select_gates": lambda s: {"kept": sj.select_gates(s.fit, folds=3, steps=10).mask},
    "stability": lambda s: sj.stability(sj.select(s.fit, "stepwise"), replicates=_DRAWS).frequency,
    "tune_penalty": lambda s: sj.concordance(sj.tune_penalty(s.fit, folds=3, steps=3).fit),
    "simulate": lambda s: sj.simulate(_events, _like(s), runs=_DRAWS).values,
    "population_value": lambda s: (
        sj.population_value(_events, _like(s), n=120, censored=True).value
    ),
    "required_n": lambda s: sj.required_n(_events, _like(s), at_least=0.01, runs=_DRAWS, least=120),
}
# The entrances that the command and the printed equation stand in for.
STANDS_IN_FOR = {
    "command": {"predict", "explain", "validate", "validate elsewhere", "compare"},
    "equation": {"predict"},
}
