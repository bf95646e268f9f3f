"""What the user asked of a modal analysis."""

from dataclasses import dataclass, field

from jaxsid._progress import Progress
from jaxsid._views import Diagnostic

Band = tuple[float, float]

INTERRUPTED = Diagnostic(
    "not_converged",
    (),
    "The search was interrupted. These are the modes so far: some may be missing or spurious, "
    "and their errors are rough. Run it again to the end.",
)


@dataclass(frozen=True)
class Request:
    band: Band
    count: int | None = None  # of modes to keep
    near: tuple[float, ...] | None = None  # rising frequencies in Hz, with one mode at each
    progress: Progress = field(default_factory=Progress)
