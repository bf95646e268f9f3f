"""What is released stays. After adding to it, record it: python tests/project/test_interface.py"""

import inspect
import re
import sys
from pathlib import Path

from typer.testing import CliRunner

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "docs"))

import interface as public

from jaxsid._cli.main import MethodName, app
from jaxsid._structures.templates import OSCILLATORS

RECORDED = Path(__file__).with_name("public_interface.txt")


def interface():
    """One line for each fact that a program may rely on, so that additions change no line."""

    def call(name, thing):
        yield name
        found = None if isinstance(thing, property) else public.signature(thing)
        if found is not None:
            given = found.parameters.values()
            yield f"{name} requires ({', '.join(p.name for p in given if p.default is p.empty)})"
            for i, p in enumerate(given):
                yield f"{name}({p})" + f" at {i}" * (p.kind == p.POSITIONAL_OR_KEYWORD)

    for module in public.MODULES:
        for name, thing in public.exports(module).items():
            name = f"{module.__name__}.{name}"
            yield from call(name, thing)
            if inspect.isclass(thing):
                yield from (f"{name}.{key}" for key in public.attributes(thing))
                for key, member in public.members(thing).items():
                    yield from call(f"{name}.{key}", member)
    # A number in the first place is still the level, as tests/results/test_smoothing.py checks.
    yield "jaxsid.Fit.smooth(level=0.95) at 0"
    for name in ("demo", "inspect", "fit", "modes", "rank", "discover"):
        usage = CliRunner().invoke(app, [name, "--help"]).output
        flags = re.findall(r"^  (?:(-\w), )?(--[\w-]+)", usage, re.M)
        yield from (f"$ jaxsid {name} {flag}" for pair in flags for flag in pair if flag)
    yield from (f"$ jaxsid fit --method {method}" for method in MethodName)
    yield from (f"$ jaxsid fit {kind}" for kind in OSCILLATORS)


def test_nothing_recorded_has_changed():
    assert not set(RECORDED.read_text().splitlines()) - set(interface()), "This breaks programs."


def test_everything_public_is_recorded():
    assert not set(interface()) - set(RECORDED.read_text().splitlines()), __doc__


if __name__ == "__main__":
    lines = dict.fromkeys([*RECORDED.read_text().splitlines(), *interface()])
    RECORDED.write_text("\n".join(lines) + "\n")
