"""The public names, with their members and signatures."""

import ast
import dataclasses
import inspect
import re
import textwrap

import jaxsid
from jaxsid._core.internal import internal_names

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


def _definition(thing):
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def written_types(thing):
    """By argument or field, and under "return", each annotation as the source has it."""
    if inspect.isclass(thing):
        found = {}
        for base in (x for x in reversed(thing.__mro__) if x.__module__.startswith("jaxsid")):
            for line in _definition(base).body:
                if isinstance(line, ast.AnnAssign):
                    found[line.target.id] = _plain(line.annotation)
                elif getattr(line, "name", "") == "__init__":
                    found |= _of_function(line)
        return found | {"return": ""}
    return _of_function(_definition(thing.fget if isinstance(thing, property) else thing))


def _of_function(definition):
    arguments = [node for node in ast.walk(definition.args) if isinstance(node, ast.arg)]
    found = {one.arg: _plain(one.annotation) for one in arguments if one.annotation}
    return found | {"return": _plain(definition.returns)}


def _plain(annotation):
    """Without the quotes of a forward reference, and without jaxtyping's axes."""
    text = annotation.value if isinstance(annotation, ast.Constant) else ast.unparse(annotation)
    return re.sub(r"(?:Float|Int|Bool|Complex|Inexact)\[([\w.]+), '.*?'\]", r"\1", str(text))
