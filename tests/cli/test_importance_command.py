"""`survjax importance`, with its page and its plot."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
from common import close

import survjax as sj
from survjax.cli import main

slow = pytest.mark.slow
FORMULA = "Surv(time, status) ~ trt * age + karno"
COMMAND = ["importance", "veteran", FORMULA]
GROUPS = ["--group", "<b>$person$=age, karno", "--group", "trt"]
AS_A_DICT = {"<b>$person$": ["age", "karno"], "trt": ["trt"]}


def run(capsys, *arguments):
    code = main([str(argument) for argument in arguments])
    return code, *capsys.readouterr()


def fitted():
    return sj.cox(sj.from_formula(FORMULA, sj.datasets.load("veteran")))


@slow
def test_it_ranks_the_terms_with_intervals(capsys):
    code, out, err = run(capsys, *COMMAND)
    assert (code, err) == (0, "") and out.strip() == repr(sj.importance(fitted(), bootstrap=200))
    assert out.startswith("The largest fall in R_E, without 'karno',")


def test_groups_go_to_the_json_and_the_page_as_text(capsys, tmp_path):
    page = tmp_path / "page.html"
    _, out, _ = run(capsys, *COMMAND, *GROUPS, "--bootstrap", 0, "--json", "--html", page)
    found = json.loads(out)
    assert found == sj.importance(fitted(), groups=AS_A_DICT).to_dict()
    assert found["groups"] == AS_A_DICT
    text = page.read_text("utf-8")
    assert "&lt;b&gt;$person$" in text and "<b>" not in text and text.count("<img") == 1


@slow
def test_shares(capsys, tmp_path):
    page = tmp_path / "page.html"
    _, out, _ = run(capsys, *COMMAND, *GROUPS, "--shares", "--json", "--html", page)
    shares = json.loads(out)["shares"]
    want = sj.shapley(fitted(), groups=AS_A_DICT).value
    close([shares[name]["value"] for name in AS_A_DICT], want)
    assert "<img" in page.read_text("utf-8")


@slow
@pytest.mark.filterwarnings("ignore:The saved model")
def test_a_saved_model_is_permuted(capsys, tmp_path):
    fitted().save(path := tmp_path / "model.json")
    options = ["--permutations", 2, "--bootstrap", 0, "--json"]
    _, saved, _ = run(capsys, "importance", path, "veteran", *options)
    want = sj.importance(fitted(), data=sj.datasets.load("veteran"), permutations=2)
    close([record["value"] for record in json.loads(saved)["records"]], want.to_pandas().value)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ([*COMMAND, "--group", "a=agee"], "Unknown variable 'agee'"),
        ([*COMMAND, "--group", "a=age", "--group", "b=age"], "in two groups"),
        ([*COMMAND, "--group", "a=age", "--group", "a=trt"], "Two groups are named 'a'"),
        ([*COMMAND, "--group", "=age"], "has no name"),
        ([*COMMAND, "--group", "a="], "has no variables"),
        ([*COMMAND, "--permutations", 5], "name them with --on"),
        ([*COMMAND, "--shares", "--on", "veteran"], "does not go with --on"),
        (["importance", "veteran", "Surv(time, status) ~ 1"], "without terms"),
        (["importance", "model.json", "veteran", "--shares"], "needs a table and a formula"),
        (["importance", "model.json", "veteran", "--ties", "efron"], "without --ties"),
    ],
)
def test_mistakes(capsys, arguments, said):
    code, out, err = run(capsys, *arguments)
    assert (code, out) == (2, "") and said in err


@slow
def test_forty_variables_are_all_plotted_and_no_names_overlap():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 40))
    names = [f"marker {j} with a name that is far too long for a plot" for j in range(40)]
    data = sj.from_arrays(rng.exponential(np.exp(x[:, 7])), np.ones(400, bool), x, names=names)
    found = sj.importance(sj.cox(data))
    ax = sj.plots.importance(found)
    ax.figure.canvas.draw()
    labels = ax.get_yticklabels()
    assert len(labels) == 40 and labels[0].get_text().startswith("marker 7 ")
    close([bar.get_width() for bar in ax.patches], [v.value for v in found.losses().values()])
    boxes = [label.get_window_extent() for label in labels]
    assert not any(map(lambda a, b: a.overlaps(b), boxes, boxes[1:]))
    assert min(box.x0 for box in boxes) >= 0 and ax.get_position().width > 0.4
    plt.close(ax.figure)
