"""Check that bigdp works outside the checkout: from a wheel, built by way of the sdist, and from a git URL.

The trial environments borrow this one's dependencies, so only bigdp is installed in them.
"""

import subprocess
import sys
import sysconfig
import tempfile
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} exited {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout.strip()


def repository(folder):
    """What git would hold of the work tree, so that changes not yet committed are checked too."""
    run("git", "init", folder, cwd=folder.parent)
    git = ["git", "-c", "user.name=ci", "-c", "user.email=ci@localhost", "-c", "commit.gpgsign=false"]
    run(*git, f"--git-dir={folder / '.git'}", f"--work-tree={ROOT}", "add", "--all", cwd=ROOT)
    run(*git, "commit", "--no-verify", "--message", "Work tree", cwd=folder)
    run(*git, "checkout", "--", ".", cwd=folder)
    return folder


def checked_wheel(source, folder):
    run(sys.executable, "-m", "build", "--outdir", folder, source, cwd=folder.parent)
    (wheel,) = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    claimed = {name.split("/")[0] for name in names if ".dist-info/" not in name}
    assert claimed == {"bigdp"}, f"the wheel claims {sorted(claimed)}"
    expected = {path.relative_to(source).as_posix() for path in (source / "bigdp").rglob("*") if path.is_file()}
    expected |= {f"bigdp/configs/{path.name}" for path in (source / "configs").glob("*.toml")}
    assert expected <= names, f"the wheel lacks {sorted(expected - names)}"
    return wheel


def check_solves(requirement, folder):
    venv.create(folder, symlinks=True)
    python, bigdp = folder / "bin" / "python", folder / "bin" / "bigdp"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", requirement, cwd=folder)
    packages = Path(run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))", cwd=folder))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert Path(run(python, "-c", "import bigdp; print(bigdp.__file__)", cwd=folder)).is_relative_to(packages)

    run(bigdp, "example", "air3d", "--out", "air3d.toml", cwd=folder)
    run(bigdp, "solve", "air3d.toml", cwd=folder)
    query = "import bigdp; print(*bigdp.open('air3d.zarr').value([[1, 0, -3.14], [-3, 0, 0]]))"
    head_on, behind = map(float, run(python, "-c", query, cwd=folder).split())
    assert head_on < 0 < behind, (head_on, behind)
    print(f"{requirement}: solves air3d")


def main():
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary).resolve()
        source = repository(scratch / "source")
        check_solves(f"git+{source.as_uri()}", scratch / "from-git")
        check_solves(checked_wheel(source, scratch / "dist"), scratch / "from-wheel")


if __name__ == "__main__":
    main()
