"""A page of HTML that needs no other file. It is built as a tree, so text can only be text."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

from matplotlib.figure import Figure

from supercharger_lab.infra import output

_STYLE = Path(__file__).with_name("page.css")
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

Content = Element | str


def tag(name: str, *contents: Content, kind: str = "", **attributes: str) -> Element:
    element = Element(name, attributes | ({"class": kind} if kind else {}))
    for content in contents:
        if isinstance(content, Element):
            element.append(content)
        elif len(element):
            element[-1].tail = (element[-1].tail or "") + visible(content)
        else:
            element.text = (element.text or "") + visible(content)
    return element


def visible(text: str) -> str:
    """A file's name may hold control characters, and bytes that are no UTF-8."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def table(head: Sequence[str], rows: Iterable[Sequence[Content]]) -> Element:
    return tag(
        "table",
        tag("tr", *(tag("th", name) for name in head)),
        *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows),
        kind="figures",
    )


def facts(known: Mapping[str, str]) -> Element:
    return tag(
        "dl", *(e for key, value in known.items() for e in (tag("dt", key), tag("dd", value)))
    )


def paragraphs(texts: Iterable[str], kind: str = "") -> list[Element]:
    return [tag("p", line, kind=kind) for text in texts for line in text.splitlines()]


def plot(figure: Figure, caption: str) -> Element:
    drawing = io.BytesIO()
    figure.savefig(drawing, format="svg")
    source = f"data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}"
    return tag("figure", tag("img", src=source, alt=caption), tag("figcaption", caption))


def folded(summary: str, *contents: Content) -> Element:
    return tag("details", tag("summary", summary), *contents)


def write(file: Path, title: str, *contents: Content) -> None:
    style = Element("style")
    style.text = _STYLE.read_text()
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        Element("meta", {"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        Element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"Supercharger lab: {title}"),
        style,
    )
    body = tag("body", tag("p", "Supercharger lab", kind="brand"), tag("h1", title), *contents)
    page = tostring(tag("html", head, body, lang="en"), encoding="unicode", method="html")
    output.file(file).write_text(f"<!doctype html>\n{page}\n", encoding="utf-8")
