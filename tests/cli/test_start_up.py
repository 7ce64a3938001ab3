"""Importing survjax and asking for help load little."""

import pytest
from common import python


@pytest.mark.parametrize(
    "arguments",
    [
        "--help",
        "--version",
        "explain --help",
        "explain a b --tise efron",
        "explain a b --model cocks",
    ],
)
def test_help_and_mistakes_need_no_jax(arguments):
    code = """if True:
        import runpy, sys
        try:
            runpy.run_module("survjax", run_name="__main__")
        except SystemExit:
            print("loaded:", *sorted({"jax", "numpy"} & set(sys.modules)))
    """
    assert python(code, *arguments.split()).splitlines()[-1] == "loaded:"


def test_import_is_light_and_turns_on_float64():
    code = """if True:
        import os, sys, survjax, jax
        print(jax.numpy.ones(1).dtype, "JAX_ENABLE_X64" in os.environ)
        survjax.cox
        print(*sorted({'pandas', 'optax', 'matplotlib'} & set(sys.modules)))
    """
    assert python(code).split() == ["float64", "False"]


def test_the_command_takes_a_cards_memory_as_it_needs_it(monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    code = """if True:
        import os, sys
        from survjax.cli import program
        try:
            program()
        except SystemExit:
            print(os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"], "jax" in sys.modules)
    """
    assert python(code, "--version").split()[-2:] == ["false", "False"]
