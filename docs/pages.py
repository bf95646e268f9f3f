"""The manual's pages, and the code in them."""

import contextlib
import io
import re
from pathlib import Path

DOCS = Path(__file__).resolve().parent
README = DOCS.parent / "README.md"
GUIDE = sorted(DOCS.glob("*.md"))
# A block of code, and the block that shows what it prints, if one follows.
_EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(\n```text\n.*?^```\n)?", re.M | re.S)


def blocks(page, language="python"):
    """A page's fenced blocks of one language."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def run(page):
    """Run a page's code here. Returns all that it prints, and the page with that in its place."""
    from matplotlib import pyplot

    names, printed = {}, []

    def run_one(match):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(match[1], names)
        pyplot.close("all")
        printed.append(output.getvalue())
        shown = f"\n```text\n{printed[-1].rstrip()}\n```\n" if match[2] else ""
        return f"```python\n{match[1]}```\n{shown}"

    text = _EXAMPLE.sub(run_one, page.read_text("utf-8"))
    return "".join(printed), text


def keep_picture(path, name):
    """Put it among the manual's pictures, with few colours, which makes it a third as large."""
    from PIL import Image

    with Image.open(path) as picture:
        picture.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(
            DOCS / "pictures" / name
        )
