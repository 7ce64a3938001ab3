"""Runs each page's Python samples in order, and its `survjax` commands, in a scratch folder."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import survjax as sj

from .pages import DOCS

environment = os.environ | {
    "MPLBACKEND": "Agg",
    "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
}
for page in [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
    text = page.read_text("utf-8")
    script = "\n".join(re.findall(r"```python\n(.*?)```", text, re.S))
    shell = "".join(re.findall(r"```sh\n(.*?)```", text, re.S))
    commands = [["sh", "-c", line] for line in shell.splitlines() if line.startswith("survjax ")]
    with tempfile.TemporaryDirectory() as folder:
        sj.datasets.load("pbc").to_csv(Path(folder, "trial.csv"), index=False)
        for command in [[sys.executable, "-c", script]] * bool(script) + commands:
            subprocess.run(
                command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, check=True
            )
    for link in re.findall(r"\]\(([^)#]+)[)#]", text):
        if not (page.parent / link).exists():
            raise SystemExit(f"{page.name} links to {link}, which does not exist.")
    print(f"{page.name}: ok", flush=True)
