"""The `tinypmu` command. Module `x` of this package, or of a plugged-in one, defines command `x`.

Every command module is imported at start-up, so each imports its heavy libraries inside its function.
"""

import errno
import importlib
import os
import pkgutil
import signal
import sys
from importlib.metadata import entry_points, version
from typing import Annotated, NoReturn

import typer

from tinypmu.errors import UserError

_INTERRUPTED = 128 + signal.SIGINT


def _show_version(asked: bool) -> None:
    if asked:
        print("tinypmu", version("tinypmu"))
        raise typer.Exit


def _options(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """A phasor measurement unit for a few dollars, and the tools around it."""


def _build_app() -> typer.Typer:
    app = typer.Typer(
        callback=_options,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    plugins = [entry.load() for entry in entry_points(group="tinypmu.commands")]
    for package in [sys.modules[__name__], *plugins]:
        for module in pkgutil.iter_modules(package.__path__):
            if not module.name.startswith("_"):
                command = getattr(importlib.import_module(f"{package.__name__}.{module.name}"), module.name)
                app.command(short_help=command.__doc__.splitlines()[0])(command)  # or it would be cut short
    return app


def _fail(message: str, exit_code: int = 1) -> NoReturn:
    print("tinypmu:", " ".join(message.splitlines()), file=sys.stderr)
    sys.exit(exit_code)


def main() -> None:
    # Our matrices are small: threads inside BLAS would cost more than they give.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # A service manager's stop request unwinds like Ctrl-C, so output files are closed whole.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(_build_app()(sys.argv[1:] or ["--help"], prog_name="tinypmu", standalone_mode=False))
    except UserError as error:
        _fail(str(error))
    except (KeyboardInterrupt, typer.Abort):
        sys.exit(_INTERRUPTED)
    except BrokenPipeError:
        # The reader (`head`, say) has what it wanted; keep the exit-time flush quiet.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            name = error.filename or "the output"
            _fail(f"cannot write {name}: {error.strerror}; make room, or write elsewhere")
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except Exception as error:
        # Typer's usage errors have no public base class across its versions.
        if not hasattr(error, "format_message"):
            raise
        _fail(f"{error.format_message().rstrip('.')}; see --help", exit_code=2)
