"""Writes docs/references.md from survjax/base/bibliography.py."""

from survjax.base.bibliography import BIBLIOGRAPHY

from .pages import fill


def entries() -> str:
    return "\n".join(
        f"- **{name}.** {title}. {where}." + (f" [doi:{doi}](https://doi.org/{doi})" if doi else "")
        for name, (title, where, doi) in sorted(BIBLIOGRAPHY.items(), key=lambda e: e[0].lower())
    )


if __name__ == "__main__":
    fill("references", "references", entries())
