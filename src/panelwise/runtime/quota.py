"""How many cores a Linux container may use, which can be far fewer than it sees."""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def _own_groups(root: Path) -> Iterator[Path]:
    """The process's control groups and all above them, any of which may set a limit."""
    paths = {"/"}
    with contextlib.suppress(OSError):
        paths.update(line.split(":", 2)[2] for line in (root / "proc/self/cgroup").read_text().splitlines())
    for path in map(PurePosixPath, paths):
        for group in (path, *path.parents):
            for controller in ("", "cpu", "cpu,cpuacct"):
                yield root / "sys/fs/cgroup" / controller / str(group).lstrip("/")


@functools.cache
def cpu_quota(root: Path = Path("/")) -> int | None:
    """Rounded up; None where there is no limit."""
    limits = []
    for group in _own_groups(root):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # Version 2, and version 1.
            with contextlib.suppress(OSError, ValueError):  # No such file, or "max".
                quota, period = map(int, " ".join((group / file).read_text() for file in files).split())
                if quota > 0:
                    limits.append(math.ceil(quota / period))
    return min(limits, default=None)
