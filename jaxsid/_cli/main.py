"""The `jaxsid` command. Nothing here imports JAX, so that `--help` answers at once."""

import re
import sys
import warnings
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from jaxsid._errors import InputError
from jaxsid._exports import exported, method_names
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


def _pairs(metavar: str, text: str, *names: str) -> object:
    return typer.Option(
        *names, metavar=metavar, help=text + " Repeat it for more.", show_default=False
    )


Fs = Annotated[
    float | None, typer.Option(help="The sampling rate in Hz, if the file has no times.")
]
Time = Annotated[
    str | None, typer.Option(help="The channel of times, if its name does not say so.")
]
TimeUnit = Annotated[
    str | None, typer.Option(help="s, ms, us, ns, min, h or day, if the file does not say.")
]
Delimiter = Annotated[str | None, typer.Option(help="The character between cells, or 'tab'.")]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark: '.' or ','.")]
Encoding = Annotated[str | None, typer.Option(help="A text file's encoding, such as cp1251.")]
SkipLines = Annotated[int, typer.Option(help="Lines to pass over at the top.")]
Sheet = Annotated[str | None, typer.Option(help="The name of a spreadsheet's sheet.")]
Run = Annotated[
    str | None, typer.Option(metavar="N", help="Of several runs: one, counted from 1, or 'all'.")
]
Join = Annotated[
    bool, typer.Option("--join", help="Put channels with different rates or starts on one clock.")
]
Mend = Annotated[
    bool, typer.Option("--mend", help="Read a trimmed file, or one with repeated stamps.")
]
Wrapped = Annotated[
    bool | None, typer.Option(help="Whether one channel's values run on from line to line.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]
Force = Annotated[bool, typer.Option("--force", help="Replace files that exist.")]
Names = list[str] | None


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
    channel: Annotated[Names, _pairs("NAME", "Show only this channel.")] = None,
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
    """List a file's runs, channels, rates, gaps and spectral peaks."""
    from jaxsid._cli import inspecting, settings

    reading = settings.reading(context.params)
    inspecting.run(file, channel, reading, json)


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
        _pairs("NAME=CHANNEL", "An input of the model; for ready models f or ag.", "--input", "-i"),
    ] = None,
    output: Annotated[
        Names,
        _pairs(
            "NAME=CHANNEL", "An output of the model; for ready models q, v or a.", "--output", "-o"
        ),
    ] = None,
    start: Annotated[
        Names,
        _pairs(
            "NAME=VALUE", "A free parameter's start. Ready models guess the rest.", "--start", "-s"
        ),
    ] = None,
    fix: Annotated[Names, _pairs("NAME=VALUE", "A known parameter.")] = None,
    bounds: Annotated[Names, _pairs("NAME=LOW:HIGH", "Bounds; either may be left out.")] = None,
    per_record: Annotated[Names, _pairs("NAME", "A parameter with a value for each file.")] = None,
    x0: Annotated[Names, _pairs("STATE=VALUE", "A known initial state, or 'rest'.", "--x0")] = None,
    span: Annotated[
        str | None, typer.Option(metavar="FROM:TO", help="Use only these times, in seconds.")
    ] = None,
    samples: Annotated[
        str | None, typer.Option(metavar="FROM:TO", help="Use only these samples, counted from 0.")
    ] = None,
    hold: Annotated[
        str, typer.Option(help="The input between samples: cubic, linear or zoh.")
    ] = "cubic",
    method: Annotated[
        MethodName,
        typer.Option(
            help="filter-error allows for disturbances and noisy inputs. "
            "spectral takes the inputs as white noise of density psd."
        ),
    ] = MethodName["output-error"],
    band: Annotated[
        str | None, typer.Option(metavar="LOW:HIGH", help="For spectral, in Hz.")
    ] = None,
    exclude: Annotated[
        Names, _pairs("LOW:HIGH", "For spectral, a band in Hz to leave out.")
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
    report: Annotated[Path | None, typer.Option(help="Write an HTML report here.")] = None,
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
