"""Running a script as `python script.py` would, with the old modules installed."""

import os
import runpy
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

from bigdp.errors import BigdpError, InputError, Stopped
from bigdp.odp.modules import install


def run_script(path: str | os.PathLike[str], args: Sequence[str] = ()) -> int:
    """Returns the script's exit code: 2 if bigdp refused its input, and 75 if it stopped early and can resume."""
    script = os.fspath(path)
    if not Path(script).is_file():
        print(f"error: {script} is not a file; give the path of a Python script.", file=sys.stderr)
        return 2
    install()
    argv, search_path = sys.argv, sys.path[:]
    sys.argv = [script, *args]
    sys.path.insert(0, str(Path(script).resolve().parent))
    try:
        runpy.run_path(script, run_name="__main__")
    except SystemExit as stop:
        if stop.code is None or isinstance(stop.code, int):
            return stop.code or 0
        print(stop.code, file=sys.stderr)
        return 1
    except Exception as error:
        return _report(error, script)
    finally:
        sys.argv, sys.path[:] = argv, search_path
    return 0


def _report(error: Exception, script: str) -> int:
    trace = error.__traceback__
    while trace and trace.tb_frame.f_code.co_filename != script:
        trace = trace.tb_next
    if not isinstance(error, BigdpError):
        traceback.print_exception(type(error), error, trace)
        return 1
    place = f"{script}:{trace.tb_lineno}: " if trace else ""
    print(f"{'stopped' if isinstance(error, Stopped) else 'error'}: {place}{error}", file=sys.stderr)
    return 75 if isinstance(error, Stopped) else 2 if isinstance(error, InputError) else 1
