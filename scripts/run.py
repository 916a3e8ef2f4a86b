"""Install panelwise into a virtual environment in this checkout, then run the demo or the tests.

Usage: python scripts/run.py demo | test [pytest's arguments]
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = Path(os.environ.get("PANELWISE_VENV") or ROOT / ".venv").resolve()
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
TASKS = {
    "demo": (".", ["panelwise", "demo"]),
    "test": (
        ".[test]",
        ["pytest", "-q", "-n", "auto", "--maxprocesses", "4", "--dist", "loadgroup", "--no-loadscope-reorder"],
    ),
}


def run(*command: object) -> None:
    # The install compiles no bytecode, so it must be kept as it is made, or each of the tests' processes makes it anew.
    settings = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    if status := subprocess.call([str(part) for part in command], cwd=ROOT, env=settings):
        sys.exit(status)


def pip() -> list[object]:
    """The environment's own pip or, where Python ships without ensurepip (Debian), the one that runs this script."""
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, symlinks=os.name != "nt")
        subprocess.call([PYTHON, "-m", "ensurepip"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    has_own = subprocess.run([PYTHON, "-c", "import pip"], capture_output=True).returncode == 0
    return [PYTHON, "-m", "pip"] if has_own else [sys.executable, "-m", "pip", "--python", PYTHON]


def install(requirement: str) -> None:
    wanted = f"{ROOT} {requirement}".encode() + (ROOT / "pyproject.toml").read_bytes()
    stamp = ENVIRONMENT / f"installed-{hashlib.sha256(wanted).hexdigest()[:16]}"
    if not (stamp.exists() and PYTHON.exists()):
        print(f"Installing into {ENVIRONMENT}; this happens once.", file=sys.stderr, flush=True)
        run(*pip(), "install", "--quiet", "--no-compile", "--disable-pip-version-check", "--editable", requirement)
        stamp.touch()


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("panelwise needs Python 3.11 or later.")
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    requirement, command = TASKS[sys.argv[1]]
    install(requirement)
    run(PYTHON, "-m", *command, *sys.argv[2:])
