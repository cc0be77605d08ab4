"""The ``optmodels`` command."""

import argparse
import pkgutil
import sys
from collections.abc import Sequence
from importlib import import_module

import optmodels as om
from optmodels.cli import demos


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="optmodels", description=om.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"optmodels {om.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    demo = commands.add_parser("demo", help="run a worked example")
    names = [module.name for module in pkgutil.iter_modules(demos.__path__)]
    demo.add_argument("name", nargs="?", default="mroz", choices=names)
    demo.set_defaults(run=lambda args: import_module(f"{demos.__name__}.{args.name}").run())
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    args = _parser().parse_args(argv)
    try:
        args.run(args)
    except om.OptModelsError as error:
        print(f"optmodels: {error}", file=sys.stderr)
        return 1
    return 0
