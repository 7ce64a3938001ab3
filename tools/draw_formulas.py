"""Draws seeded random expressions and formulas, and stores R's answers in tests/fixtures.

Run it as `python -m tools.draw_formulas`; it needs R with survival, rms and jsonlite.
`--seed` and `--out` give a fresh set elsewhere, for `SURVJAX_FORMULAS` to point the tests at.
"""

import argparse
import json
import random
import subprocess
from collections.abc import Callable
from pathlib import Path

import numpy as np

ROWS, FRESH = 48, 6

# Each kind of expression, and the forms that it can take. Some are mistakes, or mix types.
GRAMMAR = {
    "N": "a|age|stage|dose|gap|b|a|age|{K}|{N} + {N}|{N} - {N}|{N} * {N}|{N} / {N}|{N}^2|-{N}|({N})"
    "|2^-{N}|{N} %% {K}|{N} %/% {K}|{L} + {L}|{L} * {N}|-({L})|log({N})|log({N}, {K})|sqrt({N})"
    "|abs({N})|exp({N} / 50)|round({N})|round({N}, 1)|floor({N})|ceiling({N})|sign({N})|trunc({N})"
    "|pmin({N}, {N}, {N})|pmax({N}, {K})|pmax({N}, {N}, na.rm=TRUE)|ifelse({L}, {N}, {N})"
    "|ifelse({L}, NA, {N})|as.numeric({F})|as.numeric({L})|as.integer({N})|{N} - {S}|scale({C})"
    "|scale({C}, center=FALSE)|as.numeric(as.character(factor(dose)))|{F} + 1"
    "|as.numeric(seen - born)|cut({C}, {B}, labels=FALSE)|ifelse({L}, {F}, 0)",
    "C": "a|age|gap|age|log(age)|a * age|dose",
    "K": "0|1|2|3|10|0.5|60|2L|1e1|.25|0.1",
    "S": "mean({C})|mean({C}, na.rm=TRUE)|median({C}, na.rm=T)|min({C}, {K}, na.rm=TRUE)|max({C})"
    "|quantile({C}, 0.3, na.rm=TRUE)|sd({C}, na.rm=TRUE)",
    "B": "3|4|c(0, 50, 60, Inf)|c(-Inf, 0, 10, 100)|-2:2|seq(0, 100, by=20)"
    "|quantile(age, 0:3 / 3)|c(100, 0, 10)",
    "L": "flag|maybe|{N} > {N}|{N} <= {K}|{C} >= {S}|stage == {K}|{N} != {N}|!{L}|({L})|{L} & {L}"
    "|{L} \\| {L}|{N} %in% c({K}, {K})|{N} %in% 1:2|{N} %in% c({K}, NA)|is.na({N})|!is.na({F})"
    "|{T} == {W}|{T} != {W}|{T} > {W}|{T} %in% c({W}, {W})|{F} == {W}|{F} == {K}|{F} > {K}"
    "|{F} %in% c({W}, {K})|grade >= 'medium'|grade < {W}|stage == {W}|dose > {W}|({L}) == TRUE"
    "|{N} %in% {K} == FALSE|xor({L}, {L})|!{N}|seen > '2020-06-01'|seen - born > 20000"
    "|stage == c(1, 2)|{T} == {T}|flag == {W}|{L} && {L}",
    "T": "g|g|h|ifelse({L}, {W}, {W})|ifelse({L}, g, {W})|as.character({F})"
    "|ifelse({L}, stage, {W})",
    "W": "'p'|'q'|\"r\"|'u'|'2'|'10'|'low'|'high'|'TRUE'|'1.0'",
    "F": "arm|grade|factor({T})|factor(stage)|factor(dose)|as.factor({L})|factor(round({C}) %% 3)"
    "|factor(stage, levels=4:1)|factor(stage, levels=c(1, 2, 3))|factor(b, labels=c('n', 'y'))"
    "|factor(stage, 1:4, c('p', 'p', 'q', 'q'))|factor(g, exclude='q')|factor(stage, labels='s')"
    "|ordered(stage)|factor(g, c('r', 'q', 'p'), ordered=TRUE)|relevel({F}, ref={K})"
    "|relevel({F}, {W})|relevel(arm, 'q')|cut({C}, {B})|cut({C}, {B}, right=FALSE)"
    "|cut({C}, {B}, include.lowest=TRUE)|cut({C}, {B}, include=T, right=F)"
    "|cut({C}, 3, labels=c('low', 'mid', 'high'), ordered_result=TRUE)",
    "M": "poly({C}, 2)|poly({C}, 3, raw=TRUE)|poly(a, age, degree=2)|bs({C}, df=4)|bs({C})"
    "|bs({C}, 5, degree=2)|bs(age, knots=c(55, 65))|bs(age, df=5, Boundary.knots=c(50, 70))"
    "|ns({C}, 2)|splines::ns({C}, df=4)|ns(age, knots=60)|ns(age, 3, Boundary.knots=c(50, 70))"
    "|rcs({C}, 3)|rcs({C}, 4)|rcs({C})|rcs({C}, 7)|rcs(age, c(50, 60, 70))|rcs(pmax(a, 0), 4)"
    "|rcs(pmin(age, 68), 3)|ns({C})|scale({C})",
    "V": "a|age|b|g|h|flag|maybe|arm|grade|gap|a|g|flag|I({N})|I({L})|{F}|{M}|strata(h)",
    "R": "{V}|{V}|{V}|{R} + {R}|{R} + {R}|{R} + {R}|{V}:{V}|{V} * {V}|{V} * {V}|{V} / {V}"
    "|{V} %in% {V}|({V} + {V} + {V})^2|({R}):{V}|{R} - {V}|{V} * {V} - {V}|{V}:{V}:{V}"
    "|{R} + strata({L})|{R} + strata(g, b)|{R} + offset({C} / 100)|{R} - 1|({V} + {V}) / {V}",
    "Y": "Surv(time, status)|Surv(time, status)|survival::Surv(time, event=status)|Surv(time)"
    "|Surv(time, {L})|Surv(pmin(time, age, 70), status + 1)|Surv(time / 2, time, status)"
    "|Surv(seen - born, status == 1)|Surv(ifelse(is.na(gap), time, age), status)",
}


def draw(rng: random.Random, kind: str, depth: int) -> str:
    forms = [f.replace("\0", "|") for f in GRAMMAR[kind].replace("\\|", "\0").split("|")]
    form = rng.choice([f for f in forms if depth > 0 or "{" not in f] or forms)
    head, *rest = form.split("{")
    return head + "".join(draw(rng, part[0], depth - 1) + part[2:] for part in rest)


def table(seed: int) -> dict[str, list]:
    """Made-up columns of each type, some with gaps. The last rows lie outside the others' range."""
    rng, n = np.random.default_rng(seed), ROWS + FRESH

    def gapped(values: np.ndarray) -> list:
        return [None if k % 11 == 3 and k < ROWS else v for k, v in enumerate(values.tolist())]

    def days(start: str, reach: int) -> list[str]:
        elapsed = rng.integers(reach, size=n).astype("timedelta64[D]")
        return np.datetime_as_string(np.datetime64(start) + elapsed).tolist()

    wide = np.where(np.arange(n) < ROWS, 1, 3)
    return {
        "time": rng.integers(1, 200, n).tolist(),
        "status": (rng.random(n) < 0.7).astype(int).tolist(),
        "a": ((wide * rng.normal(size=n)).round(2) + 0.0).tolist(),
        "age": (60 + 8 * wide * rng.normal(size=n)).clip(5).round(3).tolist(),
        "stage": rng.integers(1, 5, n).tolist(),
        "dose": rng.choice([0, 2.5, 10, 100], n).tolist(),
        "gap": gapped(rng.normal(1, 2, n).round(1) + 0.0),
        "b": rng.integers(2, size=n).tolist(),
        "flag": (rng.random(n) < 0.5).tolist(),
        "maybe": gapped(rng.random(n) < 0.5)[::-1][FRESH:] + [True] * FRESH,
        "g": rng.choice(list("pqr"), n).tolist(),
        "h": gapped(rng.choice(list("uv"), n)),
        "arm": rng.choice(list("pqr"), n).tolist(),
        "grade": gapped(rng.choice(["low", "medium", "high"], n)),
        "born": days("1950-01-01", 9000),
        "seen": days("2020-01-01", 400),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", default=Path(__file__).parents[1] / "tests/fixtures/formulas.json")
    args = parser.parse_args()
    rng = random.Random(args.seed)

    def several(count: int, make: Callable[[], str]) -> list[str]:
        return list(dict.fromkeys(make() for _ in range(count)))

    questions = {
        "rows": ROWS,
        "table": table(args.seed),
        "expressions": several(600, lambda: draw(rng, rng.choice("NNLLFT"), rng.randint(1, 3))),
        "bases": several(70, lambda: draw(rng, "M", 1)),
        "formulas": several(
            260, lambda: f"{draw(rng, 'Y', 1)} ~ {draw(rng, 'R', rng.randint(2, 3))}"
        ),
    }
    script = Path(__file__).with_name("answer_formulas.R")
    subprocess.run(
        ["Rscript", script, args.out], input=json.dumps(questions), text=True, check=True
    )


if __name__ == "__main__":
    main()
