"""Showing that a long job is alive."""

import sys
import time

_QUIET = 1.0  # seconds before progress shows


class Progress:
    """One line on a terminal, once work has taken a while."""

    def __init__(self, *, keeps_work: bool = True) -> None:
        self.began, self.shown = time.monotonic(), 0.0
        self.hint = " (Ctrl-C keeps what is done)" if keeps_work else ""

    def show(self, text: str) -> None:
        elapsed = time.monotonic() - self.began
        if (
            elapsed > max(_QUIET, self.shown + 0.1)
            and sys.stderr is not None
            and sys.stderr.isatty()
        ):
            self.shown = elapsed
            line = f"\r\033[Kjaxsid: {text}, {elapsed:.0f} s{self.hint}"
            print(line, end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self.shown:
            print("\r\033[K", end="", file=sys.stderr, flush=True)
