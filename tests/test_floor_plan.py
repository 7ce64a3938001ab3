"""What CONTRIBUTING.md says that `numerics/` and `backend/` hold. Lint checks the layers."""

import io
import re
import tokenize

import pytest
from common import ROOT

PACKAGE = ROOT / "survjax"
SURVIVAL_WORDS = re.compile(
    r"surviv|hazard|censor|(?<![a-z])(event|risk|cox|strat[aiu])|death|subject|kaplan"
    r"|product.limit|frailty",
    re.IGNORECASE,
)
BACKEND_NAMES = re.compile(
    r"""^(
        core | extend | interpreters | stages | experimental | jaxlib | config  # JAX's inner parts
        | Tracer | \w*[jJ]axpr\w* | ensure_compile_time_eval | make_user_context
        | Device | (local_)?devices | (local_)?device_count | default_(device|backend)
        | platform_dependent | process_(index|count) | sharding | shard_map | set_mesh
    )$""",
    re.VERBOSE,
)


def backend_uses(source):
    """The names of that kind that code takes from JAX. Comments may speak of anything."""
    tokens = tokenize.generate_tokens(io.StringIO(source).readline)
    code = " ".join(token.string for token in tokens if token.type != tokenize.COMMENT)
    code = code.replace(" . ", ".")
    paths = re.findall(r"\b(?:jax|jaxlib|lax)\b[\w.]*(?: import (?:\([^)]*\)|[\w ,]+))?", code)
    names = {name for path in paths for name in re.findall(r"\w+", path)}
    flags = set(re.findall(r"\b(?:XLA|xla)_\w+", code))
    return {name for name in names if BACKEND_NAMES.match(name)} | flags


def test_numerics_has_no_word_of_survival():
    words = {
        (path.name, word[0])
        for path in (PACKAGE / "numerics").rglob("*.py")
        for word in SURVIVAL_WORDS.finditer(path.read_text("utf-8"))
    }
    assert not words


def test_only_backend_reaches_into_xla_devices_or_traces():
    uses = {
        (path.relative_to(PACKAGE).as_posix(), name)
        for path in PACKAGE.rglob("*.py")
        if not path.is_relative_to(PACKAGE / "backend")
        for name in backend_uses(path.read_text("utf-8"))
    }
    # A result must not print its tracers, and `base/` lies below `backend/`.
    assert uses <= {("base/text.py", "core"), ("base/text.py", "Tracer")}


@pytest.mark.parametrize(
    "line",
    [
        "first = jax.local_devices()[0]",
        "from jax.sharding import Mesh",
        "from jax import lax, make_jaxpr",
        "os.environ['XLA_FLAGS'] = ''",
    ],
)
def test_such_a_use_is_seen_in_code_and_not_in_a_comment(line):
    assert backend_uses(f"{line}\n")
    assert not backend_uses(f"# {line}\n")
