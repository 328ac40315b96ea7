"""Running one command, and turning whatever goes wrong into one line and an exit status."""

import argparse
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from jaxpanel.cli import console
from jaxpanel.cli.parser import parse
from jaxpanel.cli.report import Printout, check_target, deliver, format_of
from jaxpanel.engine import store
from jaxpanel.engine.cache import disable_cache, enable_cache
from jaxpanel.errors import JaxpanelError, JaxpanelWarning

FAILED, REFUSED, NOT_CONVERGED = 1, 2, 3
# What a shell reports for a process ended by SIGINT and by SIGPIPE.
INTERRUPTED, BROKEN_PIPE = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv`, by default the process's arguments; return its exit status."""
    args = argparse.Namespace(traceback=False)
    try:
        try:
            args = parse(sys.argv[1:] if argv is None else argv)
        except SystemExit:  # argparse has printed the help or the version
            console.write("")
            return 0
        return _run(args)
    except BrokenPipeError:
        _forget_stdout()
        return BROKEN_PIPE
    except KeyboardInterrupt:
        console.complain("interrupted")
        if argv is None and os.name == "posix":
            # Dying of the signal stops a shell's loop too, and waits for no thread to compile.
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            signal.raise_signal(signal.SIGINT)
        return INTERRUPTED
    except Exception as error:
        if args.traceback:
            raise
        console.complain(f"error: {_explain(error)}")
        if isinstance(error, OSError):
            _forget_stdout()
        return REFUSED if isinstance(error, JaxpanelError) else FAILED


def _run(args: argparse.Namespace) -> int:
    check_target(args)
    asides = _set_up_cache(args.cache) if "cache" in args else []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", JaxpanelWarning)
        warnings.filterwarnings("once", "Error reading persistent compilation cache")
        report: Printout = args.run(args)
    cautions = [str(each.message) for each in caught if each.category is JaxpanelWarning]
    if len(cautions) < len(caught):
        asides.append("The compilation cache has a damaged entry. Delete its folder.")
    if report.failure is not None:
        # The summary says that it failed, but a bare table would pass for a result.
        if format_of(args) == "text" or args.output is not None:
            console.write(f"{report.text}\n")
        console.complain(f"error: {console.with_flags(report.failure)}")
        return NOT_CONVERGED
    deliver(report.noting(cautions), args)
    for aside in asides:
        console.complain(f"note: {aside}")
    return 0


def _set_up_cache(wanted: bool) -> list[str]:
    """Turn the cache on or off; return the reason if it is wanted but unusable."""
    disable_cache()
    if not wanted:
        store.switch_off()
    else:
        try:
            enable_cache()
        except JaxpanelError as error:
            return [f"Ran without the compilation cache. {error}"]
    return []


def _explain(error: Exception) -> str:
    if isinstance(error, JaxpanelError):
        return console.with_flags(str(error))
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}." if error.filename else str(error)
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "Out of memory. Use fewer rows or terms."
    return f"Unexpected {type(error).__name__}: {error}. Add --traceback, and report what it shows."


def _forget_stdout() -> None:
    """Drop what cannot be written, which Python would otherwise try again, noisily, at exit."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
