"""Make .venv in the checkout, with bigdp and the named extras installed; do nothing if it is up to date.

Usage: python3 scripts/make_venv.py [EXTRA ...]. It also runs on an old Python, in order to look for a newer one.
"""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PYTHON = VENV / "bin" / "python"
STAMP = VENV / "bigdp-installed"
IS_RECENT = "import sys; sys.exit(sys.version_info < (3, 11))"


def works(*command):
    try:
        return subprocess.run(command, capture_output=True).returncode == 0
    except OSError:
        return False


def recent_python():
    for python in (sys.executable, *(shutil.which(f"python3.{minor}") for minor in (13, 12, 11, 14))):
        if python and works(python, "-c", IS_RECENT):
            return python
    sys.exit("bigdp needs Python 3.11 or later. Install one, or name it: PYTHON=/path/to/python3.12")


def install(extras):
    print(f"Setting up {VENV}; this happens once, and takes a minute or two.", file=sys.stderr)
    if not works(PYTHON, "-c", IS_RECENT):
        python = recent_python()
        if not works(python, "-m", "venv", VENV):  # Debian ships the part that adds pip separately
            subprocess.run([python, "-m", "venv", "--without-pip", VENV], check=True)
    has_pip = works(PYTHON, "-m", "pip", "--version")
    pip = [PYTHON, "-m", "pip"] if has_pip else [sys.executable, "-m", "pip", "--python", PYTHON]
    target = f".[{','.join(sorted(extras))}]" if extras else "."
    options = ["--quiet", "--disable-pip-version-check", "--prefer-binary", "--editable", target]
    subprocess.run([*pip, "install", *options], cwd=ROOT, stdout=sys.stderr, check=True)


def is_ready(state, extras):
    stamp = STAMP.read_text().split() if STAMP.exists() and PYTHON.exists() else []
    return stamp[:1] == [state] and extras <= set(stamp[1:])


def main(extras):
    state = hashlib.sha256(os.fsencode(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if is_ready(state, extras):
        return
    VENV.mkdir(exist_ok=True)
    with open(VENV / "bigdp-lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # several jobs may start from one checkout at once
        if not is_ready(state, extras):
            install(extras)
            STAMP.write_text(" ".join([state, *sorted(extras)]))


if __name__ == "__main__":
    try:
        main(set(sys.argv[1:]))
    except (subprocess.CalledProcessError, OSError) as error:
        sys.exit(f"Setting up {VENV} failed: {error}\nFix the cause, and run the same command again.")
