"""Write reference.md from the docstrings, and the README's plot. Usage: python docs/generate.py"""

import contextlib
import dataclasses
import inspect
import re
from pathlib import Path

import jaxsid
from jaxsid._core.internal import internal_names

DOCS = Path(__file__).resolve().parent
MODULES = (jaxsid, jaxsid.elements, jaxsid.signal)
_HIDDEN = ("tree_flatten", "tree_unflatten")  # JAX's protocol


def signature(thing):
    """Its parameters without annotations, or None for a class that only jaxsid makes."""
    if inspect.isclass(thing):
        results = (jaxsid.Objective, jaxsid.Validation, jaxsid.Iteration, jaxsid.Diagnostic)
        results += (
            jaxsid.Candidate,
            jaxsid.Derived,
            jaxsid.PredictedErrors,
            jaxsid.PureFit,
            jaxsid.Change,
        )
        if issubclass(thing, Exception) or thing in results:
            return None
        if any(name.startswith("_") for name in inspect.signature(thing).parameters):
            return None
    given = inspect.signature(thing).parameters.values()
    return inspect.Signature([p.replace(annotation=p.empty) for p in given if p.name != "self"])


def members(cls):
    """The public methods and properties that jaxsid defines on a class, by name."""
    own = [base for base in reversed(cls.__mro__) if base.__module__.startswith("jaxsid")]
    names = dict.fromkeys(name for base in own for name in vars(base))
    hidden = {*_HIDDEN, *internal_names(cls)}
    found = {name: getattr(cls, name) for name in names if name[0] != "_" and name not in hidden}
    return {k: v for k, v in found.items() if isinstance(v, property) or inspect.isfunction(v)}


def attributes(cls):
    """The fields of a dataclass, and the attributes that a docstring lists."""
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    listed = re.findall(r"^    (\w+):", inspect.getdoc(cls).partition("Attributes:")[2], re.M)
    return [name for name in dict.fromkeys([*(f.name for f in fields), *listed]) if name[0] != "_"]


def exports(module):
    """By name, the functions first."""
    found = {name: getattr(module, name) for name in sorted(module.__all__, key=str.swapcase)}
    return {name: thing for name, thing in found.items() if not inspect.ismodule(thing)}


def _markdown(thing):
    text = re.sub(r"\n {8}", " ", inspect.getdoc(thing))
    text = re.sub(r"^    (\w+):", r"- `\1`:", text, flags=re.M)
    text = re.sub(r"^Returns:\n +", "*Returns:* ", text, flags=re.M)
    return re.sub(r"^(Args|Attributes):$", r"*\1*\n", text, flags=re.M)


def _entry(level, name, thing):
    found = signature(thing)
    call = [] if found is None else [f"`{name}{found}`"]
    return [f"{'#' * level} {name}", *call, _markdown(thing)]


def reference():
    parts = ["# Reference", "`make docs` writes this page from the docstrings."]
    parts.append("Classes shown without a call are results, which only jaxsid makes.")
    for module in MODULES:
        found = exports(module)
        parts += [f"## {module.__name__}", inspect.getdoc(module)]
        parts.append(", ".join(f"`{name}`" for name in found))
        for name, thing in found.items():
            parts += _entry(3, name, thing)
            inside = members(thing) if inspect.isclass(thing) else {}
            plain = {key: item for key, item in inside.items() if isinstance(item, property)}
            if plain:
                lines = (f"- `{key}`: {inspect.getdoc(item)}" for key, item in plain.items())
                parts += ["*Properties*", "\n".join(lines)]
            for key in inside:
                parts += [] if key in plain else _entry(4, f"{name}.{key}", inside[key])
    return "\n\n".join(parts) + "\n"


def blocks(page, language="python"):
    """A page's fenced blocks of one language."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


if __name__ == "__main__":
    (DOCS / "reference.md").write_text(reference(), "utf-8")
    with contextlib.chdir(DOCS):
        exec(blocks(DOCS.parent / "README.md")[0], {})
