"""The manual as web pages, for the plugin's zip, so that Help works without a network."""

from __future__ import annotations

import re
import sys
from html import escape
from pathlib import Path

PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}: RBF-PU DEM</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 56em; margin: 2em auto; padding: 0 1em; color: #222 }}
img {{ max-width: 100% }} table {{ border-collapse: collapse }} pre {{ padding: 0.8em; overflow-x: auto }}
td, th {{ border: 1px solid #ccc; padding: 0.3em 0.6em; text-align: left; vertical-align: top }}
pre, code {{ background: #f3f3f3 }} nav {{ border-top: 1px solid #ccc; margin-top: 2em; padding-top: 1em }}
</style></head>
<body>
{body}<nav>{links}</nav>
</body></html>
"""


def manual(docs: Path) -> dict[str, bytes]:
    """Return each page of the folder `docs` as HTML, and the pictures, by their paths in the folder of the help."""
    pages = {path.stem: path.read_text(encoding="utf-8") for path in sorted(docs.glob("*.md"))}
    titles = {name: escape(text.partition("\n")[0].lstrip("# ")) for name, text in pages.items()}
    links = " · ".join(f'<a href="{name}.html">{title}</a>' for name, title in titles.items())
    pictures = (path for path in (docs / "images").rglob("[!.]*") if path.is_file())
    files = {path.relative_to(docs).as_posix(): path.read_bytes() for path in pictures}
    for name, body in zip(pages, _as_html(list(pages.values())), strict=True):
        body = re.sub(r'<a href="\.\./[^"]*">(.*?)</a>', r"\1", body, flags=re.DOTALL)  # The zip has only docs/.
        body = re.sub(r'(href="[\w-]+)\.md\b', r"\1.html", body)
        body = re.sub(r"<(h[1-6])>(.*)</\1>", _with_anchor, body)
        files[f"{name}.html"] = PAGE.format(title=titles[name], body=body, links=links).encode()
    return files


def _as_html(pages: list[str]) -> list[str]:
    try:
        from markdown_it import MarkdownIt
    except ImportError:
        print("The plugin's help will be plain text. For a release, pip install markdown-it-py.", file=sys.stderr)
        return [f"<pre>{escape(page)}</pre>\n" for page in pages]
    return list(map(MarkdownIt().enable("table").render, pages))


def _with_anchor(heading: re.Match[str]) -> str:
    """Return a heading with the id that GitHub gives it, which the pages' links use."""
    anchor = re.sub(r"<[^>]*>|&\w+;|[^\w -]", "", heading[2]).lower().replace(" ", "-")
    return f'<{heading[1]} id="{anchor}">{heading[2]}</{heading[1]}>'
