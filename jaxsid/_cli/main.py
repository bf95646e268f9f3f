"""The `jaxsid` command. Nothing here imports JAX, so that `--help` answers at once."""

import re
import sys
import warnings
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from jaxsid._cli.options import (
    Decimal,
    Delimiter,
    Encoding,
    Force,
    Frf,
    Fs,
    Headings,
    Join,
    Json,
    Mend,
    Names,
    Report,
    Run,
    Samples,
    Sheet,
    SkipLines,
    Span,
    Time,
    TimeUnit,
    Wrapped,
    repeated,
)
from jaxsid._core.errors import InputError
from jaxsid._core.exports import exported, method_names
from jaxsid._version import __version__

BAD_INPUT, NOT_CONVERGED = 2, 3

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


# Each method goes by its class's name, as in multiple-shooting. A variant also sets options.
METHODS = {re.sub("(?<=.)([A-Z])", r"-\1", name).lower(): name for name in method_names()}
VARIANTS = {"robust": ("OutputError", {"robust": True})}
MethodName = StrEnum("MethodName", {word: word for word in [*METHODS, *VARIANTS]})  # type: ignore[misc]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxsid {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    """Identify nonlinear vibrating structures from measurements.

    Exit codes: 0 done, 2 bad input, 3 the fit did not converge, 130 interrupted.
    """


@app.command()
def demo(
    plot: Annotated[
        Path | None, typer.Option(help="Where to save the plot; by default a new file here.")
    ] = None,
    force: Force = False,
) -> None:
    """Fit three measured coast-downs, and print and plot the result."""
    from jaxsid._cli import demo, settings

    plot = plot or settings.unused(Path("jaxsid-demo.png"))
    settings.check_targets([plot], [], force)
    settings.use_compilation_cache()
    demo.run(plot)


@app.command()
def inspect(
    context: typer.Context,
    file: Path,
    channel: Annotated[Names, repeated("NAME", "Show only this channel.")] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Plot the record or the responses to this file.")
    ] = None,
    frf: Frf = False,
    headings: Headings = None,
    backbone: Annotated[
        Path | None, typer.Option(help="Plot the first channel's backbone to this file.")
    ] = None,
    restoring_force: Annotated[
        Path | None,
        typer.Option(help="Plot the force on the first channel, against any second one, to this."),
    ] = None,
    input: Annotated[
        str | None, typer.Option("--input", "-i", help="For that, the channel of the force.")
    ] = None,
    kind: Annotated[
        str | None, typer.Option(help="displacement, velocity or acceleration, if no unit says.")
    ] = None,
    band: Annotated[
        str | None, typer.Option(metavar="LOW:HIGH", help="For either plot, in Hz.")
    ] = None,
    span: Span = None,
    force: Force = False,
    fs: Fs = None,
    time: Time = None,
    time_unit: TimeUnit = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    skip_lines: SkipLines = 0,
    sheet: Sheet = None,
    run: Run = None,
    join: Join = False,
    mend: Mend = False,
    wrapped: Wrapped = None,
    json: Json = False,
) -> None:
    """List a file's channels, rates, gaps and peaks, or its responses, and plot them."""
    from jaxsid._cli import inspecting, settings

    settings.check_targets([plot, backbone, restoring_force], [file], force)
    outputs, inputs = {name: name for name in channel or ()}, {"force": input} if input else {}
    request = settings.request(inputs, outputs, (), context.params)
    inspecting.run(file, request, frf, plot, json)
    if backbone or restoring_force:
        from jaxsid._cli import viewing

        viewing.run(file, request, backbone, restoring_force, kind, band)


@app.command()
def fit(
    context: typer.Context,
    model: Annotated[
        str,
        typer.Argument(
            help="FILE.py:NAME, or a ready model: linear, duffing, drag, roll, friction, "
            "clearance, elastoplastic, bouc-wen."
        ),
    ],
    files: Annotated[
        list[Path], typer.Argument(help="One data file per record. A+B takes channels from both.")
    ],
    input: Annotated[
        Names,
        repeated(
            "NAME=CHANNEL", "An input of the model; for ready models f or ag.", "--input", "-i"
        ),
    ] = None,
    output: Annotated[
        Names,
        repeated(
            "NAME=CHANNEL", "An output of the model; for ready models q, v or a.", "--output", "-o"
        ),
    ] = None,
    start: Annotated[
        Names,
        repeated(
            "NAME=VALUE", "A free parameter's start. Ready models guess the rest.", "--start", "-s"
        ),
    ] = None,
    fix: Annotated[Names, repeated("NAME=VALUE", "A known parameter.")] = None,
    bounds: Annotated[Names, repeated("NAME=LOW:HIGH", "Bounds; either may be left out.")] = None,
    per_record: Annotated[
        Names, repeated("NAME", "A parameter with a value for each file.")
    ] = None,
    x0: Annotated[
        Names, repeated("STATE=VALUE", "A known initial state, or 'rest'.", "--x0")
    ] = None,
    span: Span = None,
    samples: Samples = None,
    hold: Annotated[
        str, typer.Option(help="The input between samples: cubic, linear, zoh or bandlimited.")
    ] = "cubic",
    method: Annotated[
        MethodName,
        typer.Option(
            help="filter-error allows for disturbances and noisy inputs. "
            "spectral takes the inputs as white noise of density psd."
        ),
    ] = MethodName["output-error"],
    band: Annotated[
        str | None, typer.Option(metavar="LOW:HIGH", help="Fit only this band, in Hz.")
    ] = None,
    exclude: Annotated[
        Names, repeated("LOW:HIGH", "For spectral, a band in Hz to leave out.")
    ] = None,
    drop_clipped: Annotated[
        bool, typer.Option("--drop-clipped", help="Leave out overloaded samples of outputs.")
    ] = False,
    max_iterations: Annotated[int | None, typer.Option(help="The most trial steps.")] = None,
    sample: Annotated[bool, typer.Option("--sample", help="Also draw from the posterior.")] = False,
    draws: Annotated[int, typer.Option(help="Per chain, with --sample.")] = 1000,
    repeatability: Annotated[
        bool,
        typer.Option("--repeatability", help="Also refit each file, or parts of a single one."),
    ] = False,
    parts: Annotated[
        int | None, typer.Option(help="Check repeatability over this many parts of each file.")
    ] = None,
    save: Annotated[Path | None, typer.Option(help="Save the fit here.")] = None,
    report: Report = None,
    force: Force = False,
    json: Json = False,
    fs: Fs = None,
    time: Time = None,
    time_unit: TimeUnit = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    skip_lines: SkipLines = 0,
    sheet: Sheet = None,
    run: Run = None,
    join: Join = False,
    mend: Mend = False,
    wrapped: Wrapped = None,
) -> None:
    """Fit a model to data files."""
    from jaxsid._cli import settings

    settings.check_targets([save, report], [*files, Path(model.rpartition(":")[0])], force)
    name, options = VARIANTS.get(method) or (METHODS[method], {})
    with settings.importing():
        settings.use_compilation_cache()
        from jaxsid._cli import fitting, models

        kind, _ = exported(name), exported("fit")

    reading = settings.reading(context.params)
    inputs, outputs = settings.pairs(input, "--input"), settings.pairs(output, "--output")
    starts, fixed = settings.numbers(start, "--start"), settings.numbers(fix, "--fix")
    built, defaults = models.find(model, inputs, starts | fixed, kind)
    reading |= {"x0": "rest" if x0 == ["rest"] else settings.numbers(x0, "--x0"), "hold": hold}
    request = fitting.request(built, kind, inputs, outputs, reading, samples, span, drop_clipped)
    data = [item for file in files for item in kind.read_file(file, request)]
    params = fitting.parameters(
        defaults(data[0]), starts, fixed, settings.pairs(bounds, "--bounds"), per_record or []
    )
    converged = fitting.run(
        built,
        data,
        params,
        fitting.method(kind, options, built, band, exclude or []),
        max_iterations,
        draws if sample else None,
        repeatability or parts is not None,
        parts,
        save,
        report,
        json,
    )
    raise typer.Exit(0 if converged else NOT_CONVERGED)


@app.command()
def modes(
    context: typer.Context,
    files: Annotated[
        list[Path], typer.Argument(help="Records or frequency responses. A+B joins channels.")
    ],
    input: Annotated[
        Names, repeated("[NAME=]CHANNEL", "A measured force, if there is one.", "--input", "-i")
    ] = None,
    output: Annotated[
        Names, repeated("[NAME=]CHANNEL", "A response; by default all the rest.", "--output", "-o")
    ] = None,
    band: Annotated[str, typer.Option(metavar="LOW:HIGH", help="In Hz.", show_default=False)] = ":",
    count: Annotated[int | None, typer.Option(help="Keep this many modes.")] = None,
    near: Annotated[
        list[float] | None,
        typer.Option(metavar="HZ", help="Fit one mode here, and only these. Repeat it for each."),
    ] = None,
    exponential_window: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="The time constant of the analyser's window."),
    ] = None,
    frf: Frf = False,
    headings: Headings = None,
    geometry: Annotated[
        Path | None, typer.Option(help="A Universal File or a table of points, to draw shapes on.")
    ] = None,
    points: Annotated[
        Path | None,
        typer.Option(
            help="A table with the point and direction of each file or channel; by default that "
            "of --geometry."
        ),
    ] = None,
    span: Span = None,
    samples: Samples = None,
    export: Annotated[Path | None, typer.Option(help="Write a .csv table or a .uff file.")] = None,
    shapes: Annotated[
        Path | None, typer.Option(help="Draw the shapes to this picture. A .gif is animated.")
    ] = None,
    report: Report = None,
    force: Force = False,
    json: Json = False,
    fs: Fs = None,
    time: Time = None,
    time_unit: TimeUnit = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    skip_lines: SkipLines = 0,
    sheet: Sheet = None,
    run: Run = None,
    join: Join = False,
    mend: Mend = False,
    wrapped: Wrapped = None,
) -> None:
    """Find frequencies, damping ratios and shapes, with their errors."""
    from jaxsid._cli import settings

    sources = [*files, *filter(None, [geometry, points])]
    settings.check_targets([export, report, shapes], sources, force)
    with settings.importing():
        settings.use_compilation_cache()
        from jaxsid._cli import modes

    inputs, outputs = settings.channels(input, "--input"), settings.channels(output, "--output")
    request = settings.request(inputs, outputs, (), context.params)
    test = modes.Test(files, request, frf, exponential_window, geometry, points)
    targets = modes.Targets(export, report, shapes)
    modes.run(test, settings.ends(band, "--band"), count, near, targets, json)


@app.command()
def discover(
    context: typer.Context,
    files: Annotated[
        list[Path], typer.Argument(help="Records, best at several levels. A+B joins channels.")
    ],
    input: Annotated[
        Names, repeated("[NAME=]CHANNEL", "A measured force, if there is one.", "--input", "-i")
    ] = None,
    output: Annotated[
        Names, repeated("[NAME=]CHANNEL", "A response; by default all the rest.", "--output", "-o")
    ] = None,
    at: Annotated[Names, repeated("INPUT=OUTPUT", "The sensor at which a force acts.")] = None,
    band: Annotated[
        str, typer.Option(metavar="LOW:HIGH", help="Of the modes, in Hz.", show_default=False)
    ] = ":",
    count: Annotated[int | None, typer.Option(help="Keep this many modes.")] = None,
    near: Annotated[
        list[float] | None,
        typer.Option(metavar="HZ", help="Take one mode here, and only these. Repeat it for each."),
    ] = None,
    period: Annotated[
        int | None, typer.Option(min=4, help="For a periodic input, the samples in a period.")
    ] = None,
    kinds: Annotated[
        Names, repeated("NAME", "An element to try; by default all.", "--kind")
    ] = None,
    span: Span = None,
    samples: Samples = None,
    code: Annotated[Path | None, typer.Option(help="Write the model to this Python file.")] = None,
    save: Annotated[Path | None, typer.Option(help="Save the fit here.")] = None,
    report: Report = None,
    force: Force = False,
    json: Json = False,
    fs: Fs = None,
    time: Time = None,
    time_unit: TimeUnit = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    skip_lines: SkipLines = 0,
    sheet: Sheet = None,
    run: Run = None,
    join: Join = False,
    mend: Mend = False,
    wrapped: Wrapped = None,
) -> None:
    """Find the modes of records, and the nonlinear terms that go with them."""
    from jaxsid._cli import settings

    settings.check_targets([code, save, report], files, force)
    with settings.importing():
        settings.use_compilation_cache()
        from jaxsid._cli import discovering

    inputs, outputs = settings.channels(input, "--input"), settings.channels(output, "--output")
    request = settings.request(inputs, outputs, (), context.params)
    ends, places = settings.ends(band, "--band"), settings.pairs(at, "--at")
    options = discovering.Options(ends, count, near, period, places, kinds or None)
    converged = discovering.run(
        files, request, options, discovering.Targets(code, report, save), json
    )
    raise typer.Exit(0 if converged else NOT_CONVERGED)


@app.command()
def rank(
    context: typer.Context,
    file: Path,
    output: Annotated[
        Names, repeated("NAME=CHANNEL", "The output q, v or a.", "--output", "-o")
    ] = None,
    input: Annotated[Names, repeated("NAME=CHANNEL", "The input f or ag.", "--input", "-i")] = None,
    model: Annotated[Names, repeated("NAME", "A ready model to try; by default all.")] = None,
    span: Span = None,
    samples: Samples = None,
    json: Json = False,
    fs: Fs = None,
    time: Time = None,
    time_unit: TimeUnit = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    skip_lines: SkipLines = 0,
    sheet: Sheet = None,
    run: Run = None,
    join: Join = False,
    mend: Mend = False,
    wrapped: Wrapped = None,
) -> None:
    """Fit each ready model to a record, and rank them by BIC."""
    from jaxsid._cli import settings

    with settings.importing():
        settings.use_compilation_cache()
        from jaxsid._cli import ranking

    inputs, outputs = settings.pairs(input, "--input"), settings.pairs(output, "--output")
    request = settings.request(inputs, outputs, ("q", "v", "a"), context.params)
    ranking.run(file, request, model or [], json)


def main() -> None:
    from jaxsid._cli.settings import as_flags

    warnings.formatwarning = lambda message, *_, **__: f"Warning: {as_flags(str(message))}\n"
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    try:
        app(prog_name="jaxsid")
    except (InputError, OSError) as error:
        print(f"Error: {as_flags(str(error))}", file=sys.stderr)
        sys.exit(BAD_INPUT)
