"""The settings of the site, which `make site` builds with Sphinx. It fetches nothing."""

import base64
import html
import io
import re
from pathlib import Path

import matplotlib
from docutils import nodes
from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import math_to_image

DOCS = Path(__file__).resolve().parent

project = html_title = "jaxsid"
copyright = "The jaxsid developers"
extensions = ["myst_parser"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
highlight_language = "text"
html_theme = "furo"
html_math_renderer = "pictures"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_sourcelink = html_copy_source = False
html_show_search_summary = False  # which a site that is opened from a folder could not fetch


def _tree(caption, pages):
    return "\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```\n"])


def front_page():
    """The README. Each row of its table of pages becomes a section of the sidebar."""
    text = (DOCS.parent / "README.md").read_text("utf-8")
    text = re.sub(r"\]\((?!http|#)", "](../", text).replace("](../docs/", "](")
    for caption, row in re.findall(r"^\| \*\*(.+?)\*\* \|(.*)", text, re.M):
        text += "\n" + _tree(caption, re.findall(r"\]\((.+?)\.md\)", row))
    return text


def _read(app, name, source):
    if name == "index":
        source[0] = front_page()
    elif name == "reference/index":
        topics = re.findall(r"^- \[.+?\]\(([\w-]+)\.md\)", source[0], re.M)
        source[0] += "\n" + _tree("Topics", topics)


def _typeset(latex):
    """As a picture, which needs neither a script nor a font for mathematics in the browser."""
    font, picture = FontProperties(size=13, math_fontfamily="stix"), io.BytesIO()
    with matplotlib.rc_context({"savefig.transparent": True}):
        depth = math_to_image(f"${' '.join(latex.split())}$", picture, font, format="svg")
    source = "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()
    style = f"vertical-align: {-depth:.1f}pt"
    return f'<img class="math" alt="{html.escape(latex)}" style="{style}" src="{source}">'


def _inline(writer, node):
    writer.body.append(_typeset(node.astext()))
    raise nodes.SkipNode


def _block(writer, node):
    large = node.astext().replace(r"\frac", r"\dfrac")
    writer.body.append(f'<div class="math">{_typeset(large)}</div>')
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", _read)
    app.add_html_math_renderer("pictures", (_inline, None), (_block, None))
