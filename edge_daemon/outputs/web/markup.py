"""HTML and SVG in which a plain string is always text: only `tag` makes markup."""

import base64
import hashlib
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files

from edge_daemon.text import printable


class Markup(str):
    """Already escaped. Any string operation on it gives plain text again."""


Content = str | None | Iterable["Content"]


def join(*content: Content) -> Markup:
    return Markup("".join(map(_escaped, content)))


def tag(name: str, /, *content: Content, **attributes: str | float | None) -> Markup:
    """An element. `class_` is written `class`, `aria_label` is `aria-label`, and None is left out."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_attribute(value)}"'
        for key, value in attributes.items()
        if value is not None
    )
    end = "" if name in ("meta", "link") else f"</{name}>"
    return Markup(f"<{name}{written}>{join(*content)}{end}")


def table(headings: Sequence[str], rows: Iterable[Sequence[Content]], class_: str | None = None) -> Markup:
    head = tag("thead", tag("tr", (tag("th", heading) for heading in headings)))
    body = tag("tbody", (tag("tr", (tag("td", cell) for cell in row)) for row in rows))
    return tag("table", head, body, class_=class_)


def asset(package: str, name: str) -> Markup:
    return Markup(files(package).joinpath(name).read_text("utf-8"))


def policy(style: Markup, script: Markup | None = None, *, served: bool = True) -> str:
    """A content security policy that admits this very style sheet and script, and nothing from elsewhere.

    The script of a page that is `served` may ask its own server for more.
    """
    own = " 'self'" if script and served else ""
    rules = ["default-src 'none'", "base-uri 'none'", "form-action 'none'", "img-src data:"]
    rules.append(f"style-src {_digest(style)}{own}")
    rules += [f"script-src {_digest(script)}{own}"] if script else []
    return "; ".join(rules + ["connect-src 'self'"] * bool(own))


def document(title: str, style: Markup, body: Content, head: Content = None) -> bytes:
    whole_head = tag(
        "head",
        tag("meta", charset="utf-8"),
        head,
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        tag("style", style),
    )
    return f"<!doctype html>\n{tag('html', whole_head, tag('body', body), lang='en')}\n".encode()


def _escaped(content: Content) -> str:
    if isinstance(content, Markup):
        return content
    if isinstance(content, str):
        return escape(content if content.isprintable() else printable(content))
    return "" if content is None else join(*content)


def _attribute(value: str | float) -> str:
    return _escaped(value) if isinstance(value, str) else str(round(value, 2))


def _digest(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
