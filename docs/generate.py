"""Write the reference; and run the manual's code, to renew its printouts and its pictures.

Usage: python docs/generate.py [PAGE ...]
"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

from pages import DOCS, GUIDE, README, blocks, keep_picture, run
from reference_pages import reference


def photograph(page, picture):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 1000, "height": 900})
        tab.goto(page.resolve().as_uri())
        tab.screenshot(path=picture)


def renew(page):
    """A picture is kept if the page shows one of that name. A report is shown by its top."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = run(page)[1]
        for picture in map(Path, re.findall(r"\((?:docs/)?pictures/(.+?)\)", text)):
            if not picture.exists() and picture.with_suffix(".html").exists():
                photograph(picture.with_suffix(".html"), picture)
            if picture.exists():
                keep_picture(picture, picture.name)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    (DOCS / "reference").mkdir(exist_ok=True)
    for name, text in reference().items():
        (DOCS / "reference" / name).write_text(text, "utf-8")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or [README, *GUIDE]:
        if blocks(page):
            renew(page)
