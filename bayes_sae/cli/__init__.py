"""The command line: a thin shell on the library."""

import argparse
import sys
import warnings
from collections.abc import Sequence

from bayes_sae.cli import config, demo, estimate
from bayes_sae.cli.arguments import add_arguments
from bayes_sae.errors import InputError, SAEWarning
from bayes_sae.runtime.terminal import printable
from bayes_sae.version import __version__


def _parsed(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="bayes-sae", description="Bayesian small area estimation."
    )
    parser.add_argument("--version", action="version", version=f"bayes-sae {__version__}")
    commands = parser.add_subparsers(required=True, metavar="command")
    for name, module, add in (
        ("demo", demo, demo.add_arguments),
        ("estimate", estimate, add_arguments),
    ):
        text = module.__doc__ or ""
        command = commands.add_parser(
            name,
            help=text.partition("\n")[0],
            description=text,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        add(command)
        command.set_defaults(run=module.run)
    first = argparse.ArgumentParser(prog="bayes-sae estimate", add_help=False, allow_abbrev=False)
    first.add_argument("--config")
    if argv[:1] == ["estimate"] and (path := first.parse_known_args(argv)[0].config):
        argv = [argv[0], *config.as_flags(path, command, argv), *argv[1:]]
    return parser.parse_args(argv)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Bad input gives status 2 and one message."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    status, failure = 0, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SAEWarning)
        try:
            arguments = _parsed([*(sys.argv[1:] if argv is None else argv)])
            import matplotlib

            matplotlib.use("agg")
            arguments.run(arguments)
        except (InputError, OSError) as error:
            status, failure = 2, [f"bayes-sae: error: {error}"]
        except KeyboardInterrupt:
            print("bayes-sae: interrupted", file=sys.stderr)
            return 130
    # What was guessed or skipped in a file often explains an error, so it is shown then too.
    messages = dict.fromkeys(f"Warning: {w.message}" for w in caught if w.category is SAEWarning)
    for line in (*messages, *failure):
        print(printable(line), file=sys.stderr)
    return status
