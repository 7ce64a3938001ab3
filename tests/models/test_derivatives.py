"""Every objective that does not leave its derivatives to plain autodiff agrees with it."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import close, sample
from contract import fitted, rows_for

import survjax as sj
from survjax.models.aft.estimation import AFTLoss
from survjax.models.held import _OfTheRest
from survjax.models.sparse import ScoreLoss
from survjax.numerics import newton

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::survjax.SurvjaxWarning")]

N = 93  # no other test traces this shape, so no trace of the plain solver is found in its place
TIME, EVENT, X = sample(n=N)
NUMBERS = np.arange(N)
STRATA = {"strata": NUMBERS % 2}
LATE = {"start": TIME / 3, "offset": X[:, 0] / 9}


def fit(model, x, reading=(), **options):
    rows = rows_for(model, TIME, EVENT, x, weights=1 + NUMBERS % 3, **dict(reading))
    return fitted(model, rows, **options)


def gain(error):
    def job(x):
        cox = fit("cox", x, STRATA | {"names": ["a", "b"]})
        return sj.kent_oquigley(cox, given=["b"], error=error).value

    return job


CASES = [
    ("PartialLikelihood", lambda x: fit("cox", x, STRATA | LATE, penalty=2.0).coef),
    ("PartialLikelihood", lambda x: fit("fine_gray", x).coef),
    ("MarginalLikelihood", lambda x: fit("gamma_frailty", x, penalty=2.0).coef),
    ("AFTLikelihood", lambda x: fit("aft", x, penalty=2.0).coef),
    ("GeneralLikelihood", lambda x: fit("aft", x, STRATA | LATE, dist="lognormal").coef),
    ("SplineLikelihood", lambda x: fit("royston_parmar", x, LATE, penalty=2.0).coef),
    ("_Likelihood", lambda x: sj.calibration(fit("cox", x), horizon=5.0, method="binomial").slope),
    ("WeibullGain", gain("weibull")),
    ("NormalGain", gain("normal")),
    ("LogisticGain", gain("logistic")),
]


def subclasses(kind):
    own = [sub for sub in kind.__subclasses__() if sub.__module__.startswith("survjax")]
    return own + [further for sub in own for further in subclasses(sub)]


def both_ways(problem, x, frozen):
    """Near the minimum, where the Hessian is safe, but off it, where the gradient is not zero."""
    x = x * (1 + 0.02 * jnp.cos(jnp.arange(len(x))))
    if hasattr(problem, "tolerance"):  # the frailty's search solves roughly
        problem = type(problem)(problem.partial, problem.clusters)
    model = problem.local(x, frozen)
    free = ~model.singular
    value, gradient = jax.value_and_grad(problem.value)(x)
    step = free * jnp.sin(1.0 + jnp.arange(len(x)))
    image = free * jax.jvp(jax.grad(problem.value), (x,), (step,))[1]
    own = model.value, model.gradient, problem.gradient(x), model.inverse @ image
    return own, (value, gradient, gradient, step)


@pytest.mark.parametrize(("name", "job"), CASES, ids=[name for name, _ in CASES])
def test_a_problems_gradient_and_hessian(name, job, monkeypatch):
    seen = []
    minimise = newton.minimise

    def watched(problem, *arguments, **options):
        solution = minimise(problem, *arguments, **options)
        if type(problem).__name__ == name:
            jax.debug.callback(seen.append, both_ways(problem, solution.x, solution.aliased))
        return solution

    for module_name, module in list(sys.modules.items()):
        if module_name.startswith("survjax.") and vars(module).get("minimise") is minimise:
            monkeypatch.setattr(module, "minimise", watched)
    jax.block_until_ready(jax.jit(job)(X))
    jax.effects_barrier()
    assert seen
    for own, automatic in seen:
        for got, want in zip(own, automatic, strict=True):
            close(got, want, 1e-7, 1e-7)


@pytest.mark.parametrize("model", ["cox", "gamma_frailty"])
def test_a_lassos_slopes(model):
    own = fit(model, X)
    loss = own.score_loss(own.data.rows)
    point = own.data.rows.x @ np.array([0.4, -0.3]), loss.start()
    slopes = jax.jit(lambda *point: loss.value_and_slopes(*point)[1])(*point)
    for got, want in zip(slopes, jax.jit(jax.grad(loss.value, (0, 1)))(*point), strict=True):
        close(got, want, 1e-6, 1e-7)


def test_the_slopes_of_a_loss_with_a_held_intercept():
    rng = np.random.default_rng(0)
    rows = sj.from_arrays(rng.exponential(size=40), rng.random(40) < 0.7).rows
    fixed, eta = rng.normal(size=(2, rows.size))
    rest = _OfTheRest(rows, AFTLoss(rows, "weibull"), fixed, np.array([0.3]))
    extra = np.array([0.2])
    expected = jax.value_and_grad(rest.value, (0, 1))(eta, extra)
    found = rest.value_and_slopes(eta, extra)
    np.testing.assert_allclose(*(np.hstack(jax.tree.leaves(each)) for each in (found, expected)))


def test_no_objective_is_left_out():
    def overriding(kind, *methods):
        return {sub.__name__ for sub in subclasses(kind) if set(methods) & set(vars(sub))}

    tested = {name for name, _ in CASES} | {"ArrowProblem"}  # through the three gains
    assert overriding(newton.Problem, "gradient", "local") <= tested
    assert overriding(ScoreLoss, "value_and_slopes") == {"CoxLoss", "FrailtyLoss", "_OfTheRest"}
