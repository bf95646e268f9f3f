"""Results as HTML: a fragment for a notebook, and a self-contained page."""

import base64
import hashlib
import io
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING

from jaxsid._core.files import replacing
from jaxsid._core.types import FilePath
from jaxsid._core.views import Diagnostic, Panel, Table
from jaxsid._report.summary import Summary
from jaxsid._version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONG_TABLE, _LONG_LISTING = 20, 60  # rows
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2730; background: white;
       max-width: 1180px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.4em } h2 { font-size: 1.15em; margin-top: 2em; border-bottom: 1px solid #ccd3d9 }
table { border-collapse: collapse; margin: 1em 0; display: block; overflow-x: auto;
        font-variant-numeric: tabular-nums }
th, td { padding: 0.2em 0.9em; text-align: right; border-bottom: 1px solid #e3e7ea }
th:first-child, td:first-child { text-align: left }
pre { background: #f4f6f8; padding: 0.7em 1em; margin-top: 0.2em; overflow-x: auto }
summary { cursor: pointer; color: #4a5661 } .about td, .about th { text-align: left }
li { max-width: 56em; margin: 0.4em 0 } img { max-width: 100% }
li.warning b { color: #b3261e } li.note { color: #4a5661 }
footer { color: #66727d; margin-top: 3em }
"""


def _table(table: Table) -> str:
    if len(table.header) == 1:
        lines = "\n".join(row[0] for row in table.rows)
        return f"<b>{escape(table.header[0])}</b><pre>{escape(lines)}</pre>"

    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row(cells, "td") for cells in table.rows)
    inside = f"<thead>{row(table.header, 'th')}</thead><tbody>{body}</tbody>"
    return f'<table class="tex2jax_ignore mathjax_ignore">{inside}</table>'


def _with_code(message: str) -> str:
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(message))


def _list(diagnostics: Sequence[Diagnostic]) -> str:
    items = "".join(
        f'<li class="{escape(one.level)}"><b>{escape(one.level.capitalize())}: '
        f"{escape(one.code.replace('_', ' '))}.</b> {_with_code(one.message)}</li>"
        for one in diagnostics
    )
    return f"<ul>{items}</ul>" if items else ""


def fragment(summary: Summary, heading: str = "b") -> str:
    title = f"<{heading}>{escape(summary.title)}</{heading}>"
    tables = "".join(_table(table) for table in summary.tables if table.rows)
    return title + _list(summary.at_level("warning")) + tables + _list(summary.at_level("note"))


def listing(code: str) -> str:
    return f"<pre>{escape(code)}</pre>"


def image(figure: "Figure", title: str) -> str:
    from jaxsid._report.fonts import add_fallbacks

    add_fallbacks(figure)
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure.savefig(buffer, format="png", dpi=100)
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(title)}" src="data:image/png;base64,{encoded}">'


def write_page(
    path: FilePath,
    summary: Summary,
    panels: Sequence[Panel],
    more: Iterable[tuple[str | Summary, "Figure"]] = (),
    about: Mapping[str, Sequence[Table]] | None = None,
) -> None:
    """`more` holds further sections: a title or a summary, and a figure. `about` comes last."""
    from jaxsid._report.plots import draw

    parts = [fragment(summary, "h1")]
    for title, figure in [("Data and model", draw(panels, details=True, shown=False)), *more]:
        section = title if isinstance(title, Summary) else Summary(title, (), ())
        parts += [fragment(section, "h2"), image(figure, section.title)]
    parts += [folded_section(*item) for item in (about or {}).items()]
    write_html(path, summary.title, parts)


def folded_section(heading: str, tables: Sequence[Table]) -> str:
    """Long tables are folded."""
    parts = [
        f"<details><summary>{len(table.rows)} rows</summary>{_table(table)}</details>"
        if len(table.rows) > (_LONG_TABLE if len(table.header) > 1 else _LONG_LISTING)
        else _table(table)
        for table in tables
        if table.rows
    ]
    return f'<h2>{escape(heading)}</h2><div class="about">{"".join(parts)}</div>' if parts else ""


def write_html(
    path: FilePath, title: str, parts: Sequence[str], style: str = "", script: str = ""
) -> None:
    """Its policy lets it fetch nothing, and run nothing but `script`."""
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    if script:
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        policy += f"; script-src 'sha256-{digest}'"
        parts = [*parts, f"<script>{script}</script>"]
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"<title>{escape(title)}</title><style>{_STYLE}{style}</style></head>\n<body>\n"
        + "\n".join(parts)
        + f"\n<footer>Made with jaxsid {__version__}.</footer></body></html>\n"
    )
    with replacing(path) as file:
        file.write(page.encode("utf-8", "replace"))
