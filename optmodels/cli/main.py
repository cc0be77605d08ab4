"""The ``optmodels`` command."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from optmodels.base.errors import OptModelsError, OptModelsWarning
from optmodels.cli.arguments import UsageError, parser


def _say(message: object) -> None:
    print("optmodels:", " ".join(str(message).splitlines()), file=sys.stderr)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    _say(f"warning: {message}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack a name's letters
    try:
        args = parser().parse_args(argv)
    except UsageError as error:
        _say(error)
        return 2
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", OptModelsWarning)
            warnings.showwarning = _show_warning
            # Loaded only now, so that help and mistakes in usage come at once.
            getattr(import_module("optmodels.cli.commands"), args.command)(args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        _say("Interrupted.")
        return 130
    except BrokenPipeError:  # as under `| head`; Python would complain again on exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if args.traceback:
            raise
        expected = isinstance(error, OptModelsError)
        _say(error if expected else f"{type(error).__name__}: {error} (--traceback shows where)")
        return 1
    return 0
