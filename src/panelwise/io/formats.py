"""Which format a file has, by its name and by its first bytes."""

import bz2
import gzip
import io
import lzma
import zlib
from pathlib import PurePath

from panelwise.errors import PanelwiseError, TooLargeError

MAX_TEXT_BYTES = 16 * 2**30
DESCRIPTIONS = {
    "csv": "text",
    "parquet": "Parquet",
    "feather": "Feather",
    "excel": "an Excel workbook or zip archive",
    "stata": "a Stata file",
    "spss": "an SPSS file",
    "sas": "a SAS file",
    "xport": "a SAS transport file",
}
_SUFFIXES = {
    "csv": ".csv .tsv .tab .txt",
    "parquet": ".parquet .pq .parq",
    "feather": ".feather .arrow .ipc",
    "excel": ".xlsx .xlsm .xlsb .xls .ods",
    "stata": ".dta",
    "spss": ".sav .zsav",
    "sas": ".sas7bdat",
    "xport": ".xpt",
}
_MARKS = {
    "parquet": (b"PAR1\x15", b"PAR1\x00", b"PAR1\x19"),
    "feather": (b"ARROW1\0", b"FEA1\0"),
    "excel": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
    "stata": (b"<stata_dta>", *(bytes([version, order, 1]) for version in range(102, 116) for order in (1, 2))),
    "spss": (b"$FL2", b"$FL3"),
    "sas": (bytes(12) + b"\xc2\xea\x81\x60",),
    "xport": (b"HEADER RECORD*******LIB",),
}
_COMPRESSION = {".gz": (b"\x1f\x8b", gzip.open), ".bz2": (b"BZh9", bz2.open), ".xz": (b"\xfd7zXZ", lzma.open)}


def compression_of(name: str, head: bytes, trust_name: bool) -> str | None:
    found = next((suffix for suffix, (mark, _) in _COMPRESSION.items() if head.startswith(mark)), None)
    suffix = PurePath(name).suffix.lower()
    found = suffix if suffix == ".bz2" and head.startswith(b"BZh") else found
    if trust_name and found != suffix and (suffix in _COMPRESSION or (found and format_by_name(name))):
        actual = f"is {found}-compressed" if found else "is not compressed"
        raise PanelwiseError(f"{name} is mislabelled: it {actual}, but its name ends in {suffix}. Rename it.")
    return found


def decompress(name: str, data: bytes, compression: str) -> bytes:
    out = io.BytesIO()
    try:
        with _COMPRESSION[compression][1](io.BytesIO(data)) as stream:  # type: ignore[operator]
            while piece := stream.read(1 << 24):
                if out.tell() + out.write(piece) > MAX_TEXT_BYTES:
                    raise too_much_text(name)
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise PanelwiseError(f"{name} is truncated or damaged: {error}.") from None
    return out.getvalue()


def too_much_text(name: str) -> TooLargeError:
    return TooLargeError(
        f"{name} holds more than {MAX_TEXT_BYTES >> 30} GiB of text. Convert it to a folder of Parquet files."
    )


def format_by_name(name: str) -> str | None:
    path = PurePath(name.lower())
    suffix = PurePath(path.stem).suffix if path.suffix in _COMPRESSION else path.suffix
    return next((kind for kind, suffixes in _SUFFIXES.items() if suffix in suffixes.split()), None)


def detect_format(name: str, head: bytes, override: str) -> str:
    actual = next((kind for kind, marks in _MARKS.items() if head.startswith(marks)), "csv")
    named = format_by_name(name)
    if named not in (None, actual):
        content = DESCRIPTIONS[actual] if actual != "csv" else "text, or a damaged file"
        raise PanelwiseError(
            f"{name} is mislabelled: its name says {DESCRIPTIONS[named]}, but its content is {content}. "
            f"Rename it, or give the format with {override}."
        )
    return actual
