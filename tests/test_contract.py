"""What every model and measure promises."""

import itertools
import json
import re

import jax
import numpy as np
import pytest
from common import ROOT, close, python, sample, slow_but_for
from contract import EXPORTED_MEASURES, MODELS, fitted, results, rows_for, smooth_results

import survjax as sj
from survjax.cli.parser import model_names
from survjax.measures.evaluation import Evaluation
from survjax.measures.registry import MEASURES, applicable
from tools.public import MEMBERS

TIME, EVENT, X = sample()
WEIGHTS = np.random.default_rng(0).integers(0, 3, 120).astype(float)
pytestmark = pytest.mark.filterwarnings("ignore:A frailty model takes each weight")
each_model = pytest.mark.parametrize("model", MODELS)
# Each model compiles all its measures anew, so `make test` takes the four main ones.
main_models_first = pytest.mark.parametrize(
    "model", slow_but_for(MODELS, "cox", "aft", "lin_ying", "aalen")
)


def same(got, want, skip=(), **tolerance):
    assert got.keys() == want.keys()
    for name in got.keys() - set(skip):
        np.testing.assert_allclose(
            got[name], want[name], equal_nan=False, err_msg=name, **({"rtol": 1e-7} | tolerance)
        )


def test_the_exports_are_found():
    assert set(EXPORTED_MEASURES) == set(MEASURES)
    assert sorted(name.replace("-", "_") for name in model_names()) == sorted(MODELS)


KINDS = {
    "strata and weights": {"strata": np.arange(120) % 3, "weights": 0.5 + WEIGHTS},
    "clusters and an offset": {"cluster": np.arange(120) % 30, "offset": X[:, 0] / 50},
    "delayed entry": {"start": TIME / 3, "cluster": np.arange(120)},
    "histories": {"start": np.arange(120.0) * 99, "cluster": np.arange(120) // 2},
    "intervals": {"lower": TIME / 2},
    "one cause among two": {"censored": 0, "causes": (1, 2)},
}


@each_model
@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_pair_works_or_is_refused_in_a_sentence(model, kind):
    options = KINDS[kind]
    time = TIME + options["start"] if kind == "histories" else TIME
    rows = rows_for(model, time, EVENT, X, **options)

    def every_measure():
        try:
            fit = fitted(model, rows.for_cause(1) if "causes" in options else rows)
        except sj.InputError as error:
            assert str(error).endswith(".") and "`" in str(error)
            return
        for name, other in itertools.product(MEASURES, (None, fit.data)):
            if MEASURES[name].needs.obstacle(Evaluation(fit, other)) is None:
                assert isinstance(getattr(sj, name)(fit, data=other), EXPORTED_MEASURES[name])
            else:
                with pytest.raises(sj.InputError, match=rf"^`{name}` .*\. These apply: .*\.$"):
                    getattr(sj, name)(fit, data=other)

    jax.eval_shape(every_measure)


@each_model
def test_tab_shows_what_the_manual_lists(model):
    fit = fitted(model, rows_for(model, TIME, EVENT, X))
    manual = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))
    manual += "".join(kind.__doc__ or "" for kind in type(fit).__mro__)
    members = " ".join(MEMBERS.get(kind.__name__, "") for kind in type(fit).__mro__).split()
    assert set(members) <= set(dir(fit)) and all(hasattr(fit, name) for name in dir(fit))
    assert [n for n in dir(fit) if n not in members and not re.search(rf"`{n}`|{n}:", manual)] == []


@main_models_first
def test_row_order_does_not_matter(model):
    order = np.random.default_rng(1).permutation(120)
    same(
        results(model, TIME[order], EVENT[order], X[order], WEIGHTS[order]),
        results(model, TIME, EVENT, X, WEIGHTS),
    )
    one, other = (
        fitted(model, rows_for(model, TIME[k], EVENT[k], X[k])) for k in (slice(None), order)
    )
    close(other.incidence([5.0]), one.incidence([5.0])[order])


@main_models_first
def test_zero_weight_deletes_a_row_however_wild_it_is(model):
    kept = (np.arange(120) % 9 > 0) & (np.sort(TIME[EVENT])[-1] > TIME)
    wild = np.where(kept[:, None], X, 1e5)
    same(
        results(model, TIME, EVENT, wild, 1.0 * kept),
        results(model, TIME[kept], EVENT[kept], X[kept], None),
    )


@each_model
@pytest.mark.slow
def test_whole_weights_are_repeated_rows(model):

    rows = np.repeat(np.arange(120), WEIGHTS.astype(int))
    weighted = results(model, TIME, EVENT, X, WEIGHTS, ties="breslow")
    repeated = results(model, TIME[rows], EVENT[rows], X[rows], None, ties="breslow")
    # These refit a slope by Efron's rule, under which, as in R, a weight is not a set of ties.
    same(
        weighted,
        repeated,
        skip=["royston_sauerbrei"] + ["gonen_heller"] * (model not in ("cox", "cause_specific")),
    )
    same(weighted, repeated, rtol=0.02)


@main_models_first
def test_shifts_scales_and_rounded_times_change_nothing(model):
    noisy = TIME * (1 + 1e-15 * np.arange(120))
    moved = results(model, noisy, EVENT, X * [1e-6, 1] + [0, 1e6], None)
    same(moved, results(model, TIME, EVENT, X, None), skip=["coef"], rtol=1e-6)
    close(
        moved["coef"][..., -2:] * np.array([1e-6, 1]).reshape((1,) * (model == "aalen") + (2,)),
        results(model, TIME, EVENT, X, None)["coef"][..., -2:],
        1e-6,
    )


@each_model
@pytest.mark.slow
def test_jit_and_vmap_match_eager_calls_and_turn_failure_into_nan(model):
    times = np.stack([TIME, TIME, TIME, -TIME, TIME])
    weights = np.stack([np.ones(120), WEIGHTS, 1.0 * ~EVENT, WEIGHTS, WEIGHTS - 1])
    batch = jax.jit(jax.vmap(lambda t, w: results(model, t, EVENT, X, w)))(times, weights)
    for k in 0, 1:
        same(
            {name: values[k] for name, values in batch.items()},
            results(model, TIME, EVENT, X, weights[k]),
        )
    for name, values in batch.items():
        assert np.isnan(values[2:]).all(), name


@each_model
@pytest.mark.slow
def test_gradients_match_finite_differences_and_stay_finite(model):
    rng, penalty = np.random.default_rng(2), np.array([2.0, 0.5])
    point = (X, WEIGHTS * (0.5 + rng.random(120)), penalty)
    direction = (
        rng.normal(size=X.shape) * [1, model != "aalen"],
        rng.normal(size=120) * (WEIGHTS > 0),
        np.array([1.0, -1.0]),
    )
    # Each subject of the second data set has a twin with the opposite covariates, so β = 0.
    twins = np.arange(120) // 2
    null = (X[twins] * (-1) ** np.arange(120)[:, None], np.ones(120), penalty)

    def scalar(time, event, arguments):
        values = smooth_results(model, time, event, *arguments)
        return values @ np.cos(np.arange(len(values)))

    moved = [jax.tree.map(lambda p, d, h=h: p + h * d, point, direction) for h in (1e-6, -1e-6)]
    cases = [(TIME, EVENT, p) for p in (point, *moved)] + [(TIME[twins], EVENT[twins], null)]
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(scalar, 2)))(
        *jax.tree.map(lambda *a: np.stack(a), *cases)
    )
    assert all(np.isfinite(gradient).all() for gradient in gradients)
    close(
        sum(np.vdot(g[0], d) for g, d in zip(gradients, direction, strict=True)),
        (values[1] - values[2]) / 2e-6,
        1e-5,
    )


@pytest.mark.slow
def test_forward_mode_and_second_derivatives():
    def value(h):
        return sj.kent_oquigley(sj.cox(sj.from_arrays(TIME, EVENT, X + h * X**2))).value

    def slope(h):
        return jax.jvp(value, (h,), (1.0,))[1]

    first, second = jax.jit(lambda h: jax.jvp(slope, (h,), (1.0,)))(0.0)
    low, middle, high = (value(h) for h in (-1e-4, 0.0, 1e-4))
    close([first, second], [(high - low) / 2e-4, (high - 2 * middle + low) / 1e-8], 1e-4)


@each_model
@pytest.mark.slow
def test_other_data_are_never_ignored(model):
    own, other = rows_for(model, *sample()), rows_for(model, *sample(1))
    fit = fitted(model, own)
    for name in applicable(fit):
        measure = MEASURES[name].function
        close(measure(fit, data=own).value, measure(fit).value)
        assert abs(measure(fit, data=other).value - measure(fit).value) > 1e-5, name
    assert sj.concordance(fit).value > 0.55


@pytest.mark.slow
def test_annotated_shapes_hold():
    assert python("import shapes").split() == ["TypeCheckError"]


@pytest.mark.slow
def test_float32_agrees_to_a_thousandth():
    code = """if True:
        import json, numpy as np
        from common import data, sample
        from contract import MODELS, results
        import survjax as sj
        time, event, x = sample()
        found = {model: results(model, time, event, x, np.arange(120) % 3) for model in MODELS}
        fit = sj.cox(data())
        assert fit.coef.dtype == np.float32
        assert len(np.unique(sj.from_arrays([1, 1 + 5e-8], [1, 1]).rows.tie_start)) == 2
        boot = sj.bootstrap(lambda d: fit.refit(d).coef, fit.data, replicates=200)
        assert boot.failed == 0 and np.allclose(boot.se, fit.se, rtol=0.3)
        print(json.dumps(found, default=lambda value: value.tolist()))
    """
    for model, found in json.loads(python(code, JAX_ENABLE_X64="0")).items():
        same(found, results(model, TIME, EVENT, X, np.arange(120) % 3), rtol=1e-3, atol=1e-5)
