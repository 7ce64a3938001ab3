"""Runs each page's samples in a scratch folder: `python -m tools.run_samples [--write] [PAGE ...]`.

A page's Python blocks run in order, and so do its `survjax` commands. A text block that directly
follows a Python block is what that one prints: it is checked, or with `--write` filled in, and the
pictures that the page shows are then copied beside it. The API page runs the docstrings' examples.
"""

import doctest
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import survjax as sj

from .pages import DOCS
from .public import public_names

BLOCK = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.S)
NUMBER = re.compile(r"\d+\.\d+")
MARK = "<end of block>\n"
ENVIRONMENT = os.environ | {
    "MPLBACKEND": "Agg",
    "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
}


def docstring_examples() -> str:
    things = [thing for group in public_names().values() for thing in group.values()]
    found = [doctest.DocTestParser().get_examples(thing.__doc__ or "") for thing in things]
    return "".join(example.source for examples in found for example in examples)


def same(shown: str, printed: str) -> bool:
    """Whether two outputs agree, but for a last digit that may be rounded otherwise."""
    if NUMBER.sub("", shown).split() != NUMBER.sub("", printed).split():
        return False
    pairs = zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True)
    return all(abs(float(a) - float(b)) < 1.5 * 0.1 ** len(a.partition(".")[2]) for a, b in pairs)


def run(command: list[str], folder: str) -> str:
    done = subprocess.run(command, cwd=folder, env=ENVIRONMENT, stdout=subprocess.PIPE)
    if done.returncode:
        raise SystemExit("A sample failed.")
    return done.stdout.decode()


def check(page: Path, write: bool) -> None:
    text = page.read_text("utf-8")
    script = "".join(f"{code}print({MARK!r}, end='')\n" for code, _ in BLOCK.findall(text))
    script += docstring_examples() if page.name == "api.md" else ""
    shell = "".join(re.findall(r"```sh\n(.*?)```", text, re.S)).splitlines()
    with tempfile.TemporaryDirectory() as folder:
        sj.datasets.load("pbc").to_csv(Path(folder, "trial.csv"), index=False)
        outputs = iter(run([sys.executable, "-c", script], folder).split(MARK) if script else [])
        for line in shell:
            if line.startswith("survjax "):
                run(["sh", "-c", line], folder)
        for picture in Path(folder).glob("*.png") if write else ():
            shutil.copy(picture, page.parent)

    def filled(block: re.Match[str]) -> str:
        printed = next(outputs)
        if block[2] is None:
            return block[0]
        if not (write or same(block[2], printed)):
            raise SystemExit(f"{page.name} shows\n{block[2]}\nbut its code prints\n{printed}")
        return f"```python\n{block[1]}```\n\n```text\n{printed}```"

    text = BLOCK.sub(filled, text)
    if write:
        page.write_text(text, "utf-8")
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        if not (page.parent / link).exists():
            raise SystemExit(f"{page.name} links to {link}, which does not exist.")
    print(f"{page.name}: ok", flush=True)


if __name__ == "__main__":
    named = [Path(name) for name in sys.argv[1:] if name != "--write"]
    for page in named or [*sorted(DOCS.parent.glob("*.md")), *sorted(DOCS.glob("*.md"))]:
        check(page, "--write" in sys.argv)
