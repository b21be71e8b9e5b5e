"""Fills in a page's template, with the shared styles and tables of escaped text."""

from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from string import Template


def read_resource(package: str, name: str) -> str:
    return files(package).joinpath(name).read_text("utf-8")


def fill_template(package: str, name: str, **markup: str) -> str:
    """The template's `$style` becomes the shared CSS. Everything in `markup` must be escaped."""
    style = read_resource(__package__, "style.css")
    return Template(read_resource(package, name)).substitute(markup, style=style)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    return f"<table>\n{row('th', header)}{''.join(row('td', cells) for cells in rows)}</table>"


def list_items(texts: Iterable[str]) -> str:
    return "".join(f"<li>{escape(text)}</li>" for text in texts)
