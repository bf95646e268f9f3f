"""The `jaxsid` command."""

from pathlib import Path

import typer

app = typer.Typer(add_completion=False, no_args_is_help=True)


@app.callback()
def _root() -> None:
    """Identify nonlinear vibrating structures from measurements."""


@app.command()
def demo(plot: Path = Path("jaxsid-demo.png")) -> None:
    """Fit three measured coast-downs, and print and plot the result."""
    from jaxsid._cli.demo import run

    run(plot)


def main() -> None:
    app()
