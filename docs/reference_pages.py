"""The pages of the reference, from the docstrings and from the manual's examples."""

import ast
import inspect
import re

from interface import MODULES, exports, members, signature, written_types
from pages import DOCS, GUIDE, blocks

# By file: the title, and the names. `el.*` and `signal.*` stand for all of those modules.
TOPICS = {
    "fitting": ("Fitting", "fit fit_many load Fit Diagnostic Iteration InputError"),
    "models": (
        "Models and parameters",
        "Model Structure Param Fixed Smooth Population Drifting simulate frequency_response modes "
        "plot_modes",
    ),
    "elements": ("Elements", "el.*"),
    "data": (
        "Data and files",
        "Record FrequencyResponse Modes SteppedSine Geometry read read_frequency_response "
        "read_modes read_geometry read_matrices MatrixFile",
    ),
    "signal": ("Signal processing", "signal.*"),
    "modal": ("Modal analysis", "find_modes FoundModes ModeComparison"),
    "nonlinear": (
        "Nonlinear analysis",
        "discover Discovery Candidate select_terms Selection nifo Nifo backbone Backbone "
        "forced_response ForcedResponse RestoringForce",
    ),
    "methods": (
        "Methods and solvers",
        "OutputError FilterError ResponseError Modal HarmonicBalance Spectral MultipleShooting "
        "Quasilinearization SingleStep MultiStep WhiteNoise KanaiTajimi CustomSpectrum "
        "LevenbergMarquardt Newton GaussNewton Solver Newmark WilsonTheta choose_solver",
    ),
    "uncertainty": (
        "Uncertainty and checks",
        "Posterior Profile Band Derived Validation Repeatability Curve Change FittedPopulation",
    ),
    "planning": (
        "Planning a test",
        "predict_errors PredictedErrors design_input InputDesign place_sensors Placement",
    ),
    "pure": ("Pure JAX functions", "estimator PureFit objective Objective"),
}
_TYPES = """## Types

The signatures use these short names.

| Name | What you can give |
|---|---|
| `Params`, `ParamDict` | a mapping from names to [parameters](../models.md#parameters) |
| `Value` | a number, a parameter's name, or a function of `p` |
| `Dof` | the name of a degree of freedom, or None for the ground |
| `DataLike` | a `Record`, a `FrequencyResponse`, `Modes`, a `SteppedSine`, or a list of them |
| `MethodLike` | a method, a list with one for each data set, or None for the defaults |
| `SolverLike` | a `Solver`, a Diffrax solver, `Newmark`, `WilsonTheta`, or None for the default |
| `OptimizerLike` | one of jaxsid's optimisers, an Optax transformation, or None for the default |
| `FilePath` | a string or a `pathlib.Path` |
| `Key` | a JAX random key, a whole number, or None for a fixed one |
| `Scalar`, `Array` | a number, and an array of NumPy or JAX |
| `Vector`, `Matrix`, `Signal`, `Frequencies` | NumPy arrays |
"""
_WIDTH = 88  # of a signature on one line


def public():
    """By the name that the examples use, such as `sid.fit` or `el.Mass`."""
    prefixes = ("sid", "el", "sid.signal")
    return {
        f"{prefix}.{name}": thing
        for prefix, module in zip(prefixes, MODULES, strict=True)
        for name, thing in exports(module).items()
    }


def names_of(topic):
    wanted = TOPICS[topic][1].replace("signal.", "sid.signal.")
    if wanted.endswith("*"):
        return [name for name in public() if name.startswith(wanted[:-1])]
    return [f"sid.{name}" for name in wanted.split()]


def examples():
    """By name, the shortest statement of the manual that calls it, and that statement's page."""
    sources = [("\n".join(blocks(page)), page) for page in GUIDE]
    sources.append(((DOCS / "more_examples.py").read_text("utf-8"), None))
    found = {}
    for code, page in sources:
        for statement in ast.walk(ast.parse(code)):
            if not isinstance(statement, ast.Assign | ast.Expr) or statement.col_offset:
                continue
            text = ast.get_source_segment(code, statement)
            for call in (node for node in ast.walk(statement) if isinstance(node, ast.Call)):
                name = ast.unparse(call.func).replace("sid.elements.", "el.")
                name = re.sub(r"^fit\.", "sid.Fit.", name)
                if name not in found or len(text) < len(found[name][0]):
                    found[name] = text, page
    return found


def _prose(thing):
    text = re.sub(r"\n {8}", " ", inspect.getdoc(thing))
    text = re.sub(r"^    (\w+):", r"- `\1`:", text, flags=re.M)
    text = re.sub(r"^Returns:\n +", "**Returns:** ", text, flags=re.M)
    text = re.sub(r"^Args:$", "**Arguments**\n", text, flags=re.M)
    return re.sub(r"^Attributes:$", "**Attributes**\n", text, flags=re.M)


def _call(name, thing):
    types, arguments = written_types(thing), []
    for one in signature(thing).parameters.values():
        if one.kind == one.KEYWORD_ONLY and "*" not in arguments:
            arguments.append("*")
        stars = "**" if one.kind == one.VAR_KEYWORD else ""
        default = "" if one.default is one.empty else f" = {one.default!r}"
        arguments.append(f"{stars}{one.name}: {types[one.name]}{default}")
    returns = f" -> {types['return']}" if types["return"] else ""
    text = f"{name}({', '.join(arguments)}){returns}"
    if len(text) > _WIDTH:
        text = "".join([f"{name}(\n", *(f"    {one},\n" for one in arguments), ")", returns])
    return f"```py\n{text}\n```"


def _entry(level, name, thing, uses):
    parts = [f"{'#' * level} {name.removeprefix('sid.').removeprefix('el.')}"]
    if signature(thing) is not None:
        parts.append(_call(name.replace("sid.", "", 1) if level > 2 else name, thing))
    parts.append(_prose(thing))
    if name in uses:
        text, page = uses[name]
        title = page and page.read_text("utf-8").partition("\n")[0].removeprefix("# ")
        source = f" from [{title}](../{page.name})" if page else ""
        parts += [f"**Example**{source}", f"```py\n{text}\n```"]
    return parts


def _members(name, cls, uses):
    inside, parts = members(cls), []
    plain = {key: item for key, item in inside.items() if isinstance(item, property)}
    if plain:
        lines = [
            f"- `{key}: {written_types(item)['return']}`: {' '.join(inspect.getdoc(item).split())}"
            for key, item in plain.items()
        ]
        parts += ["**Properties**", "\n".join(lines)]
    for key in (key for key in inside if key not in plain):
        parts += _entry(3, f"{name}.{key}", inside[key], uses)
    return parts


def reference():
    """By file name, the text of each page."""
    things, uses, pages, topics = public(), examples(), {}, []
    for topic, (title, names) in TOPICS.items():
        parts = [f"# {title}"]
        if names.endswith("*"):
            parts.append(inspect.getdoc(MODULES[1 if names == "el.*" else 2]))
        for name in names_of(topic):
            parts += _entry(2, name, things[name], uses)
            parts += _members(name, things[name], uses) if inspect.isclass(things[name]) else []
        pages[f"{topic}.md"] = "\n\n".join(parts) + "\n"
        listed = ", ".join(f"`{name.rpartition('.')[2]}`" for name in names_of(topic))
        topics.append(f"- [{title}]({topic}.md): {listed}")
    opening = (
        "These pages list every public name. The examples assume `import jaxsid as sid` and "
        "`from jaxsid import elements as el`. A class without a signature is a result, which only "
        "jaxsid makes. `make docs` writes the pages from the docstrings."
    )
    pages["index.md"] = "\n\n".join(["# Reference", opening, "\n".join(topics), _TYPES])
    return pages
