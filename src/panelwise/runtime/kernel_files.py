"""One kernel's files in Numba's cache. Numba would run damaged machine code, so each file gets a mark of its digest."""

import contextlib
import hashlib
from pathlib import Path


class KernelFiles:
    def __init__(self, folder: Path, kernel: str, version: str) -> None:
        """`version` is the kernel's name, followed by a digest of its sources."""
        self._folder, self._kernel, self._version = folder, kernel, version

    def _cached(self) -> list[Path]:
        return list(self._folder.glob(f"*.{self._version}-*.nb[ic]"))

    def _mark(self, file: Path) -> Path:
        return self._folder / f"sound.{self._version}-{hashlib.sha256(file.read_bytes()).hexdigest()[:16]}"

    def discard_unsound(self) -> None:
        for file in self._cached():
            with contextlib.suppress(FileNotFoundError):  # Another process may be doing the same.
                if not self._mark(file).exists():
                    file.unlink()

    def vouch(self) -> None:
        """Mark what Numba has just written, and remove the kernel's earlier versions."""
        with contextlib.suppress(OSError):
            for file in self._cached():
                self._mark(file).touch()
            for file in self._folder.glob(f"*.{self._kernel}_{'?' * 16}-*"):
                if self._version not in file.name:
                    file.unlink()
