"""Showing that a long job is alive: one line, in a terminal or in a notebook."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

_QUIET = 1.0  # seconds before progress shows
_BEAT = 0.5  # seconds between two lines, while compiling
_PAUSE = 1.0  # seconds without compiling, after which it belongs to another job


def _is_in_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel")


def _is_watched() -> bool:
    return _is_in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


class _Line:
    """All jobs share it, and the last to write takes it over."""

    def __init__(self) -> None:
        self._update: Callable[..., None] = print  # of a notebook's display
        self._cell = -1  # the number of that display's cell

    def write(self, text: str) -> None:
        if not _is_in_notebook():
            print(f"\r\033[K{text}", end="", file=sys.stderr, flush=True)
            return
        from IPython import display, get_ipython

        content = {"text/plain": text} if text else {}
        if (cell := get_ipython().execution_count) == self._cell:
            self._update(content, raw=True)
        elif text:
            shown = display.display(content, raw=True, display_id=True)
            self._update, self._cell = shown.update, cell


_LINE = _Line()


class Progress:
    """It shows once work has taken a while."""

    def __init__(self, *, keeps_work: bool = True) -> None:
        self.began, self.shown = time.monotonic(), 0.0
        self.hint = " (Ctrl-C keeps what is done)" if keeps_work else ""

    def show(self, text: str) -> None:
        elapsed = time.monotonic() - self.began
        if elapsed > max(_QUIET, self.shown + 0.1) and _is_watched():
            self.shown = elapsed
            _LINE.write(f"jaxsid: {text}, {elapsed:.0f} s{self.hint}")

    def clear(self) -> None:
        if self.shown:
            _LINE.write("")


class _Compiling:
    """A job compiles several programs in turn, and its time counts from the first."""

    def __init__(self) -> None:
        self._lock, self._ended = threading.Lock(), -_PAUSE
        self._progress = Progress(keeps_work=False)

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        """The caller is busy, so a thread shows the line."""
        if not (_is_watched() and self._lock.acquire(blocking=False)):
            yield
            return
        if time.monotonic() > self._ended + _PAUSE:
            self._progress = Progress(keeps_work=False)
        is_done = threading.Event()

        def beat() -> None:
            self._progress.show("compiling")
            while not is_done.wait(_BEAT):
                self._progress.show("compiling")

        thread = threading.Thread(target=beat, daemon=True)
        try:
            thread.start()
            yield
        finally:
            is_done.set()
            self._ended = time.monotonic()
            self._lock.release()
            thread.join()
            self._progress.clear()


compiling = _Compiling()
