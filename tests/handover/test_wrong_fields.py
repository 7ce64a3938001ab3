"""A file with a wrong field and a fresh checksum is refused in a sentence, or else works."""

import copy
import hashlib
import json
import random

import pytest
from common import FIXTURES, slow_but_for
from kinds import KINDS, ROWS, cause_of

import survjax as sj

pytestmark = pytest.mark.filterwarnings("ignore::survjax.SurvjaxWarning")
WRONG = (None, "text", -1, 2.5, True, [], [1], [[0, 1]], {}, {"shape": [1], "values": [1.0]}, ...)


def places(part, path=()):
    keys = (
        part if isinstance(part, dict) else range(len(part))[:3] if isinstance(part, list) else ()
    )
    for key in keys:
        yield *path, key
        yield from places(part[key], (*path, key))


def with_field(content, path, value):
    """An ellipsis takes the field out."""
    content = part = copy.deepcopy(content)
    for key in path[:-1]:
        part = part[key]
    if value is ...:
        del part[path[-1]]
    else:
        part[path[-1]] = value
    digest = hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
    return json.dumps(content | {"sha256": digest})


@pytest.mark.parametrize("kind", slow_but_for(KINDS, "cox"))
def test_wrong_fields(kind, tmp_path, count=150):
    content = json.loads((FIXTURES / "model-v2" / f"{kind}.json").read_text())
    del content["sha256"]
    changes = [(path, value) for path in places(content) for value in WRONG]
    crashes, refused = [], 0
    for path, value in random.Random(0).sample(changes, min(count, len(changes))):
        (tmp_path / "m.json").write_text(with_field(content, path, value))
        try:
            model = sj.load(tmp_path / "m.json")
            repr(model)
            sj.predict(model, ROWS[:3], horizon=6, cause=cause_of(kind))
            sj.equation(model, horizon=6, cause=cause_of(kind))
            model.schema.labels.design and model.schema.labels.design.survival_data(ROWS)
            model.save(tmp_path / "again.json")
        except sj.InputError as error:
            assert str(error).endswith((".", "?"))
            refused += 1
        except Exception as error:
            crashes.append(f"{path} = {value}: {error!r}"[:250])
    assert not crashes, "\n".join(crashes)
    assert refused > count / 2
