"""Turning a command's words into arguments, and its results into JSON."""

import contextlib
import gc
import itertools
import json
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxsid._core.errors import InputError

if TYPE_CHECKING:
    from jaxsid._io.requests import FileRequest

Ends = tuple[float | None, float | None]

_READING = (
    "fs time time_unit delimiter decimal encoding skip_lines sheet run join mend wrapped".split()
)
_ALIKE = [*_READING, *"x0 band count kind exclude hold max_iterations draws parts".split()]
_ALIKE += ["headings", "points", "geometry", "near", "exponential_window", "period"]
_FLAGS = {
    **{name: "--" + name.replace("_", "-") for name in _ALIKE},
    "inputs": "--input",
    "kinds": "--kind",
    "outputs": "--output",
    "read_modes": "--method modal",
    "params": "--start or --fix",
}


def as_flags(message: str) -> str:
    """A message of the library's, with its arguments spelt as this command's flags."""
    message = re.sub(r"\b(decimal|delimiter|run|fs)=", r"--\1=", message)
    message = re.sub(r"\b(join|mend|wrapped)=True", r"--\1", message)
    message = message.replace("wrapped=False", "--no-wrapped")
    return re.sub(r"`(\w+)`", lambda match: _FLAGS.get(match[1], match[0]), message)


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Imports make many objects that stay. Searching them for garbage takes longer than a fit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def use_compilation_cache() -> None:
    """Keep compiled code between runs, unless JAX's own variables say otherwise."""
    import jax

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError, RuntimeError):  # then every run compiles
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsid"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def unused(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}-{i}") for i in itertools.count(2))
    return next(name for name in itertools.chain([path], names) if not name.exists())


def check_targets(targets: Sequence[Path | None], sources: Sequence[Path], force: bool) -> None:
    """Refuse, before any long work, to write where something would be lost or nothing can go."""
    from jaxsid._core.files import joined_files, require_writable  # --help can do without its JAX

    taken = [source.expanduser().resolve() for given in sources for source in joined_files(given)]
    for target in filter(None, targets):
        place = target.expanduser().resolve()
        if any(
            place == other or (place.exists() and other.exists() and place.samefile(other))
            for other in taken
        ):
            raise InputError(
                f"{target} is also an input or another output of this command. Choose another name."
            )
        if place.is_dir() or not place.parent.is_dir() or not os.access(place.parent, os.W_OK):
            raise InputError(
                f"Cannot write {target}. Give a file's name in a folder that exists and is yours."
            )
        if place.exists() and not force:
            raise InputError(
                f"{target} exists. Choose another name, or pass --force to replace it."
            )
        require_writable(target)
        taken.append(place)


def reading(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The options of `read`, from a command's flags."""
    options = {name: flags[name] for name in _READING}
    if options["delimiter"] in ("tab", r"\t"):
        options["delimiter"] = "\t"
    if (options["run"] or "").isdigit():
        options["run"] = int(options["run"])
    return options


def request(
    inputs: Mapping[str, str],
    outputs: Mapping[str, str],
    names: Sequence[str],
    flags: Mapping[str, Any],
) -> "FileRequest":
    """Outputs that are not mapped are looked for under these `names`."""
    from jaxsid._io.requests import FileRequest

    samples, span = (flags.get(key) and ends(flags[key], f"--{key}") for key in ("samples", "span"))
    headings = flags["headings"].split(",") if flags.get("headings") else None
    return FileRequest(inputs, outputs, names, reading(flags), samples, span, False, headings)


def pairs(words: Sequence[str] | None, flag: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for word in words or ():
        name, equals, value = word.partition("=")
        if not equals or not name.strip() or name.strip() in found:
            raise InputError(
                f"{flag} {word} repeats a name, or is not NAME=VALUE, with the model's name first."
            )
        found[name.strip()] = value
    return found


def number(text: str, flag: str) -> float:
    try:
        if not math.isnan(value := float(text)):
            return value
    except ValueError:
        pass
    raise InputError(
        f"In {flag}, {text!r} is not a number. Write it like 0.5 or 2e-4, "
        f"and repeat {flag} for each."
    )


def numbers(words: Sequence[str] | None, flag: str) -> dict[str, float]:
    return {name: number(text, flag) for name, text in pairs(words, flag).items()}


def channels(words: Sequence[str] | None, flag: str) -> dict[str, str]:
    """A channel that is given alone keeps its name."""
    return pairs([word if "=" in word else f"{word}={word}" for word in words or ()], flag)


def ends(text: str, flag: str) -> Ends:
    if text.count(":") != 1:
        raise InputError(f"In {flag}, {text!r} is not a range. Write it like 2:10, 2: or :10.")
    low, high = (number(part, flag) if part.strip() else None for part in text.split(":"))
    return low, high


def print_json(value: object) -> None:
    """JSON has no NaN or infinity, so they become null."""

    def plain(item: object) -> object:
        item = item.tolist() if hasattr(item, "tolist") else item
        if isinstance(item, Mapping):
            return {key: plain(part) for key, part in item.items()}
        if isinstance(item, list | tuple):
            return list(map(plain, item))
        return None if isinstance(item, float) and not math.isfinite(item) else item

    print(json.dumps(plain(value), indent=2, allow_nan=False, default=repr))
