"""Every public entrance gives the same answer after each change, or refuses in a sentence.

`make test` takes the main entrances through one study. The slow tests take all of them through
another, and the main ones through every model. `make invariances` draws many more.
"""

import contextlib
import functools
import os
import re

import jax
import pytest
from changes import CHANGES, MAY_BE_REFUSED
from contract import MODELS
from dependences import FAULTS, RIGHTLY
from entrances import ENTRANCES, FUNCTIONS, IN_EVERY_STUDY, STANDS_IN_FOR, WITHOUT_A_TABLE, members
from figures import differences, figures
from studies import drawn, study

import survjax as sj

pytestmark = pytest.mark.filterwarnings("ignore::survjax.SurvjaxWarning")
slow = pytest.mark.slow

SEEDS = range(*map(int, os.environ.get("SURVJAX_STUDIES", "0:1").split(":")))
TOLERANCES = {True: 1e-5, False: 5e-3}  # in float64, a resample's refit may stop that far short
COMPILED_ANEW = ("split rows", "repeated rows", "float32", "the GPU's path")
MAIN = ("predict", "equation", "concordance", "concordance elsewhere", "kent_oquigley", "brier")


class Refusal(str):
    pass


@functools.lru_cache(2000)
def answer(one, name):
    call = ENTRANCES.get(name) or members(one.fit)[name]
    try:
        with jax.enable_x64(one.float64), one.setting():
            return figures(call(one), one.unit, name)
    except (sj.InputError, sj.FitError) as error:
        assert re.fullmatch(r"\S.* .*[.?]", str(error), re.S), f"{name}: {error} is no sentence"
        return Refusal(error)


def departures(first, change, names):
    """Each figure that differs after the change, and the entrances that gave two answers."""
    if (pair := CHANGES[change](first)) is None:
        return [], None
    before, after = pair
    found, compared = [], []
    with contextlib.ExitStack() as stack:
        for one in {before, after} - {first}:
            stack.callback(one.close)
        for name in sorted(STANDS_IN_FOR.get(after.via, set(names)) & set(names)):
            if name.startswith("fit.") and isinstance(answer(after, after.model_name), Refusal):
                continue
            old = answer(before, name)
            if isinstance(old, Refusal):
                continue
            new = answer(after, name)
            if not isinstance(new, Refusal):
                compared.append(name)
                in_common = after.via != "fit" or after.in_pieces
                found += differences(old, new, TOLERANCES[after.float64], in_common)
            elif change not in MAY_BE_REFUSED:
                found.append((name, "an answer", new))
    return found, compared


def check(first, change, names):
    found, compared = departures(first, change, names)
    unlisted = [
        f"{path}: {str(old)[:150]} became {str(new)[:250]}"
        for path, old, new in found
        if not any(known.covers(change, path, first) for known in RIGHTLY + FAULTS)
    ]
    assert not unlisted, "\n".join([f"{first}, {change}:", *unlisted])
    return compared


def everything(first):
    return [*ENTRANCES, *members(first.fit)]


def test_no_entrance_is_left_out():
    called = {name.split()[0] for name in ENTRANCES}
    assert FUNCTIONS - IN_EVERY_STUDY - WITHOUT_A_TABLE.keys() == called


@functools.cache
def plain():
    return study(0, "cox", "right", "plain", "rcs({a}, 3) + {g}", ties="breslow")


@pytest.mark.parametrize("change", [name for name in CHANGES if name not in COMPILED_ANEW])
def test_the_main_entrances(change):
    assert "predict" in check(plain(), change, ["cox", *MAIN])


@slow
@pytest.mark.parametrize("change", CHANGES)
def test_every_entrance(change):
    """Only other models and outcomes are refused here, so no entrance passes by refusing."""
    compared = check(plain(), change, everything(plain()))
    if change == "shuffled":
        refused = set(ENTRANCES) - set(compared) - set(MODELS)
        assert refused == {"transition_r2"}


@slow
@pytest.mark.parametrize("seed", range(len(MODELS)))
def test_every_model(seed):
    first = drawn(seed)
    changes = [name for name in CHANGES if name != "the GPU's path"]  # which has its own tests
    compared = [check(first, change, [first.model_name, *MAIN[:4]]) for change in changes]
    assert sum("predict" in names for names in compared if names) > 12


@slow
@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: fault.witness[2])
def test_a_listed_fault_is_still_there(fault):
    first, change, name = fault.witness
    found, _ = departures(first, change, [name])
    assert any(fault.covers(change, path, first) for path, *_ in found), "Take it off the list."


@slow
@pytest.mark.long
@pytest.mark.parametrize("seed", SEEDS)
def test_wide(seed):
    first = drawn(seed)
    for change in CHANGES:
        check(first, change, everything(first))
