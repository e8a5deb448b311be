"""The command line: a thin shell on the library."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from bayes_sae.cli import demo, estimate
from bayes_sae.errors import InputError, SAEWarning
from bayes_sae.version import __version__


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bayes-sae", description="Bayesian small area estimation."
    )
    parser.add_argument("--version", action="version", version=f"bayes-sae {__version__}")
    commands = parser.add_subparsers(required=True, metavar="command")
    for name, module in (("demo", demo), ("estimate", estimate)):
        text = module.__doc__ or ""
        command = commands.add_parser(
            name,
            help=text.partition("\n")[0],
            description=text,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Bad input gives status 2 and one message."""
    arguments = _parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    import matplotlib

    matplotlib.use("agg")
    caught: list[Any]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SAEWarning)
        try:
            arguments.run(arguments)
        except (InputError, OSError) as error:
            print(f"bayes-sae: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("bayes-sae: interrupted", file=sys.stderr)
            return 130
    for message in dict.fromkeys(str(w.message) for w in caught if w.category is SAEWarning):
        print(f"Warning: {message}", file=sys.stderr)
    return 0
