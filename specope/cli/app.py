"""The table of commands."""

from typing import Annotated

import typer

from specope.cli.backtest import backtest
from specope.cli.bench import bench
from specope.cli.command import command
from specope.cli.compare import compare
from specope.cli.convert import convert
from specope.cli.demo import demo
from specope.cli.distribution import distribution
from specope.cli.evaluate import evaluate
from specope.cli.inspect import inspect
from specope.cli.sensitivity import sensitivity

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"specope {version('specope')}")
        raise typer.Exit


@app.callback()
def _specope(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """What a policy is worth, from logged data alone.

    Start with `specope demo`. Then look at your own log with `specope inspect DATA`, and estimate
    a policy's value with `specope evaluate DATA --policy module:name --gamma 0.99`.
    """


for _function in (
    demo,
    evaluate,
    compare,
    backtest,
    distribution,
    sensitivity,
    inspect,
    convert,
    bench,
):
    app.command()(command(_function))
