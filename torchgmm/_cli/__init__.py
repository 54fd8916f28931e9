"""The `torchgmm` command. Each subcommand imports what it needs, so that help comes at once."""

import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from torchgmm._cli import usage
from torchgmm._cli.remedies import as_flags


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # whose encoding may lack a letter of some name
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _warn
            _run(arguments)
    except BrokenPipeError:  # as when `head` has read enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        if os.environ.get("TORCHGMM_TRACEBACK"):
            raise
        message = _one_line(error)
        if not isinstance(error, ValueError | OSError):  # from Lightning, or a fault of ours
            message = f"{type(error).__name__}: {message} (TORCHGMM_TRACEBACK=1 shows where.)"
        print(f"torchgmm: error: {message}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except SystemExit as stop:
        return int(stop.code or 0)
    return 0


def _run(arguments: list[str]) -> None:
    if arguments[:1] == ["fit"] and not {"-h", "--help"} & set(arguments):
        from torchgmm._cli.arguments import with_settings
        from torchgmm._cli.fit import fit

        fit(with_settings(arguments[1:]))
        return
    options = vars(usage.parser().parse_args(arguments or ["--help"]))
    command = options.pop("command")
    getattr(importlib.import_module(f"torchgmm._cli.{command}"), command)(**options)


def _one_line(message: object) -> str:
    return " ".join(line.strip() for line in as_flags(message).splitlines() if line.strip())


def _warn(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"torchgmm: warning: {_one_line(message)}", file=sys.stderr)
