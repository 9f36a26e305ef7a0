"""`bigdp status` and `bigdp verify`."""

import argparse
from typing import Any

from bigdp.checking.report import saved_check
from bigdp.errors import StoreError
from bigdp.store.check_record import as_json
from bigdp.store.reader import read_status, verify

_FAULTS_SHOWN = 100


def add_verify_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="the folder that a solve wrote")


def add_status_arguments(parser: argparse.ArgumentParser) -> None:
    add_verify_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print JSON, with the record of the last run")


def run_status(args: argparse.Namespace) -> int:
    status = read_status(args.store)
    warnings = [("warning", message) for message in status.get("warnings", ())]
    lines = "\n".join(f"{name:<11} {text}" for name, text in [*_rows(status).items(), *warnings])
    if report := saved_check(args.store) if status["state"] == "finished" else None:
        status["check"] = report.to_dict()
        lines += f"\n\n{report}"
    print(as_json(status) if args.json else lines)
    return 0


def _rows(status: dict[str, Any]) -> dict[str, str]:
    rows = {"state": status["state"], "steps done": f"{status['steps_done']:,} (safe on disk)"}
    if "kind" not in status:
        return rows
    rows["problem"] = f"{status['name']}, {status['kind']}, on {' x '.join(map(str, status['shape']))} nodes"
    if status["times"]:
        rows["times kept"] = f"{len(status['times_done'])} of {len(status['times'])}, up to {status['times'][-1]:g}"
    if status["converged"] or not status["times"]:
        rows["converged"] = "yes" if status["converged"] else "no"
    if isinstance(run := status.get("last_run"), dict):
        unended = "running" if status["state"] == "running" else "killed"
        ending = f"{run.get('outcome')} {run['ended']}: {run.get('reason')}" if "ended" in run else unended
        rows["last run"] = f"started {run.get('started')}, {ending}"
    return rows


def run_verify(args: argparse.Namespace) -> int:
    checked, faults = verify(args.store)
    if faults:
        more = [f"... and {len(faults) - _FAULTS_SHOWN:,} more"] if len(faults) > _FAULTS_SHOWN else []
        heading = f"{len(faults):,} of {checked:,} chunks in {args.store} are damaged:"
        raise StoreError("\n".join([heading, *faults[:_FAULTS_SHOWN], *more]))
    note = "" if read_status(args.store)["state"] == "finished" else " The solve is unfinished."
    print(f"Checked {checked:,} chunk{'' if checked == 1 else 's'} in {args.store}: every checksum matches.{note}")
    return 0
