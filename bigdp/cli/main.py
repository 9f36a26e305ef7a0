"""The `bigdp` command: its subcommands, and errors as messages and exit codes."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

from bigdp.cli import check, examples, exits, solving, stores
from bigdp.errors import BigdpError, InputError, Stalled, Stopped
from bigdp.version import VERSION

_EXIT_CODES = (
    "Exit codes: 0 done; 1 failed; 2 bad input, nothing touched; 75 stopped early, and the same command resumes."
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, by default the process's own, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # a path's accents must not fail a finished solve
    try:
        args = _parse(sys.argv[1:] if argv is None else list(argv))
    except SystemExit as end:
        return int(end.code or 0)
    with ExitStack() as stack:
        if args.command == "solve":
            stack.enter_context(exits.stopping_on_signals(last_act=argv is None))
        if args.command != "odp":  # a script's warnings keep their file and line
            stack.enter_context(warnings.catch_warnings())
            warnings.showwarning = _show_warning
        return _run(args)


def _run(args: argparse.Namespace) -> int:
    try:
        code = args.run(args)
        print(end="", flush=True)
        return code
    except InputError as error:
        return exits.complain(error, exits.BAD_INPUT)
    except Stalled as error:
        return exits.complain(error, exits.code_when_stalled())
    except Stopped as error:
        return exits.complain(error, exits.STOPPED)
    except KeyboardInterrupt:
        advice = " Run the same command to resume." if args.command == "solve" else ""
        return exits.complain(f"Stopped by SIGINT.{advice}", exits.STOPPED)
    except BigdpError as error:
        return exits.complain(error, exits.FAILED)
    except BrokenPipeError:  # as in `bigdp list | head`; Python would complain again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return exits.FAILED
    except (OSError, MemoryError) as error:
        if args.command == "odp":
            raise  # the script's own, which its author needs to locate
        return exits.complain(f"{type(error).__name__}: {error}", exits.FAILED)


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    print(f"bigdp: warning: {message}", file=sys.stderr)


def _add_odp_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("script", metavar="SCRIPT", help="a Python script written for OptimizedDP")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="passed to the script").required = False


def _run_odp(args: argparse.Namespace) -> int:
    from bigdp.odp import run_script

    return run_script(args.script, args.arguments)


def _parse(words: list[str]) -> argparse.Namespace:
    about = "Grid-based dynamic programming on grids bigger than RAM."
    parser = argparse.ArgumentParser(prog="bigdp", description=about, epilog=_EXIT_CODES)
    parser.add_argument("--version", action="version", version=f"bigdp {VERSION}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def add(name: str, summary: str, run: Callable[[argparse.Namespace], int] | None) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        command.set_defaults(run=run)
        return command

    solving.add_solve_arguments(add("solve", "solve a problem, or resume its store", solving.run_solve))
    solving.add_plan_arguments(add("plan", "estimate memory, disk and time, without solving", solving.run_plan))
    check.add_arguments(add("check", "estimate how far a solved problem's answer can be trusted", check.run))
    stores.add_status_arguments(add("status", "show how far a store's solve has come", stores.run_status))
    stores.add_verify_arguments(add("verify", "check every chunk against its checksum", stores.run_verify))
    drawing = add("plot", "draw a result", None)
    add("list", "list the built-in configs", examples.run_list)
    examples.add_example_arguments(add("example", "print a built-in config to start from", examples.run_example))
    _add_odp_arguments(add("odp", "run an OptimizedDP script unchanged", _run_odp))
    if words[:1] == ["plot"]:  # no other command should wait for its imports
        from bigdp.cli import plot

        plot.add_arguments(drawing)
        drawing.set_defaults(run=plot.run)
    return parser.parse_args(words)
