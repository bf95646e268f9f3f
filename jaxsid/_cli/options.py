"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer


def repeated(metavar: str, text: str, *names: str) -> object:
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
Frf = Annotated[
    bool, typer.Option("--frf", help="Take frequency responses from a file that has both.")
]
Headings = Annotated[
    str | None,
    typer.Option(metavar="A,B,...", help="For a table of responses: a heading for each column."),
]
Span = Annotated[
    str | None, typer.Option(metavar="FROM:TO", help="Use only these times, in seconds.")
]
Samples = Annotated[
    str | None, typer.Option(metavar="FROM:TO", help="Use only these samples, counted from 0.")
]
Report = Annotated[Path | None, typer.Option(help="Write an HTML report here.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]
Force = Annotated[bool, typer.Option("--force", help="Replace files that exist.")]
Names = list[str] | None
