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
_NOT_TEXT = "doc docx odt rtf pdf xls xlsx ods ppt pptx png jpg jpeg svg dta sav rds rdata parquet feather zip gz"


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


def check_text_suffix(path: str | os.PathLike[str] | None) -> None:
    """Text under such a name is a file that its program cannot open."""
    if (suffix := Path(path or "").suffix.lower()[1:]) in _NOT_TEXT.split():
        hint = (
            "For Word, give no format." if suffix == "docx" else "End it in .txt, .md, .tex, .html or, for Word, .docx."
        )
        raise PanelwiseError(f"Will not write text to {path}, as .{suffix} is another kind of file. {hint}")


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
