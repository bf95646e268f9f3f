"""Fonts for names in scripts that Matplotlib's own font lacks."""

import contextlib
import functools

from matplotlib import font_manager, ft2font
from matplotlib.figure import Figure
from matplotlib.text import Text


@functools.cache
def _has(path: str, character: str) -> bool:
    with contextlib.suppress(OSError, RuntimeError):  # a file that is no font after all
        font = ft2font.FT2Font(path)
        return bool(font.scalable and font.get_char_index(ord(character)))
    return False


@functools.cache
def _family_with(character: str) -> str | None:
    """The system is asked, since Matplotlib's list lacks fonts that were installed after it."""

    def preference(path: str) -> tuple[bool, bool, str]:
        return "sans" not in path.lower(), "regular" not in path.lower(), path

    for path in sorted(font_manager.findSystemFonts(), key=preference):
        if _has(path, character):
            font_manager.fontManager.addfont(path)
            return ft2font.FT2Font(path).family_name
    return None


def add_fallbacks(figure: Figure) -> None:
    for text in figure.findobj(Text):
        if text.get_text().isascii():
            continue
        own = str(font_manager.findfont(text.get_fontproperties()))
        lacking = [
            c for c in dict.fromkeys(text.get_text()) if c.isprintable() and not _has(own, c)
        ]
        families = filter(None, map(_family_with, lacking))
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))
