"""What `make site` adds to the Markdown pages: the API reference, and formulas as MathML.

MathML needs no script from another host, so the site works offline.
"""

import inspect
import re
from collections.abc import Iterator

from latex2mathml.converter import convert

from tools.public import MEMBERS, public_names

SOURCE_FILE = re.compile(r"\[([^\]]+)\]\(\.\./[^)]+\)")


def _reference() -> Iterator[str]:
    for title, things in public_names().items():
        yield f"## {title}"
        for name, thing in things.items():
            members = MEMBERS.get(thing.__name__, "").split() if inspect.isclass(thing) else []
            yield f"::: {thing.__module__}.{thing.__name__}"
            options = {
                "heading": name,
                "toc_label": name,
                "members": members,
                "inherited_members": members,
            }
            yield f"    options: {options}"


def on_page_markdown(markdown: str, **_: object) -> str:
    if "<!-- reference -->" in markdown:
        markdown = markdown.replace("<!-- reference -->", "\n".join(_reference()))
    markdown = SOURCE_FILE.sub(r"\1", markdown)  # files of the repository are not on the site
    return re.sub(
        r"```math\n(.*?)```",
        lambda found: f"<div>{convert(found[1].strip(), display='block')}</div>",
        markdown,
        flags=re.S,
    )
