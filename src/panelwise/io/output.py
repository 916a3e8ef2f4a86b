"""Writing a file whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path

from panelwise.errors import PanelwiseError

unfinished: set[Path] = set()
"""Temporary files now being written, for a handler of Ctrl-C to remove."""


def check_target(path: str | os.PathLike[str], inputs: Iterable[str] = ()) -> Path:
    target = Path(path).expanduser().resolve()
    for source in (Path(source) for source in inputs if os.path.exists(source)):
        if (target.exists() and target.samefile(source)) or source.resolve() in target.parents:
            raise PanelwiseError(f"Will not write to {os.fspath(path)}: that is the input. Choose another name.")
    if target.exists() and not target.is_file():
        raise PanelwiseError(f"Cannot write {os.fspath(path)}: it is a folder or a device, not a file.")
    if not target.parent.is_dir():
        raise PanelwiseError(f"Cannot write {os.fspath(path)}: its folder does not exist.")
    return target


def write_text(path: str | os.PathLike[str], text: str | bytes, inputs: Iterable[str] = ()) -> None:
    target = check_target(path, inputs)
    temporary = target.with_name(f".panelwise-{secrets.token_hex(6)}.part")
    unfinished.add(temporary)
    try:
        with open(temporary, "xb") as stream:
            stream.write(text.encode() if isinstance(text, str) else text)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise PanelwiseError(f"Cannot write {os.fspath(path)}: {error.strerror}.") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
        unfinished.discard(temporary)
