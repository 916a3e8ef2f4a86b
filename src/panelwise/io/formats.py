"""Which format a file has, by its name and by its first bytes."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePath
from typing import Any

from panelwise.advice import reading_option
from panelwise.errors import PanelwiseError, TooLargeError, listed, unknown
from panelwise.io.options import ReadOptions

MAX_TEXT_BYTES = 16 * 2**30
DESCRIPTIONS = {
    "csv": "text",
    "parquet": "Parquet",
    "feather": "Feather",
    "excel": "an Excel workbook",
    "stata": "a Stata file",
    "spss": "an SPSS file",
    "sas": "a SAS file",
    "xport": "a SAS transport file",
    "r": "an R file",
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
    "r": ".rds .rda .rdata",
}
_MARKS = {
    "parquet": (b"PAR1\x15", b"PAR1\x00", b"PAR1\x19"),
    "feather": (b"ARROW1\0", b"FEA1\0"),
    "excel": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
    "stata": (b"<stata_dta>", *(bytes([version, order, 1]) for version in range(102, 116) for order in (1, 2))),
    "spss": (b"$FL2", b"$FL3"),
    "sas": (bytes(12) + b"\xc2\xea\x81\x60",),
    "xport": (b"HEADER RECORD*******LIB",),
    "r": (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0\0", b"A\n2\n19", b"A\n2\n26", b"A\n3\n19", b"A\n3\n26"),
}
_ABOUT = re.compile(r"read_?me|metadata|licen[cs]e|codebook|notes?\b|citation", re.IGNORECASE)
_COMPRESSION = {".gz": (b"\x1f\x8b", gzip.open), ".bz2": (b"BZh9", bz2.open), ".xz": (b"\xfd7zXZ", lzma.open)}


def compression_of(name: str, head: bytes, trust_name: bool) -> str | None:
    found = next((suffix for suffix, (mark, _) in _COMPRESSION.items() if head.startswith(mark)), None)
    suffix = PurePath(name).suffix.lower()
    found = ".bz2" if suffix == ".bz2" and head.startswith(b"BZh") else found
    if (
        trust_name
        and found != suffix
        and (suffix in _COMPRESSION or (found and format_by_name(name) not in (None, "r")))
    ):
        actual = f"is {found}-compressed" if found else "is not compressed"
        raise PanelwiseError(f"{name} is mislabelled: it {actual}, but its name ends in {suffix}. Rename it.")
    return found


def _unpacked(name: str, opener: Callable[[], Any]) -> bytes:
    out = io.BytesIO()
    try:
        with opener() as stream:
            while piece := stream.read(1 << 24):
                if out.tell() + out.write(piece) > MAX_TEXT_BYTES:
                    raise too_much_text(name)
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise PanelwiseError(f"{name} is truncated or damaged: {error}.") from None
    return out.getvalue()


def decompress(name: str, data: bytes, compression: str) -> bytes:
    return _unpacked(name, lambda: _COMPRESSION[compression][1](io.BytesIO(data)))  # type: ignore[operator]


def unzip(name: str, data: bytes, options: ReadOptions) -> tuple[str, bytes] | None:
    """The name and content of an archive's data file. None for a workbook, which is an archive too."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except zipfile.BadZipFile as error:
        raise PanelwiseError(f"{name} is truncated or damaged: {error}.") from None
    members = [member for member in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", member)]
    if {"[Content_Types].xml", "mimetype"} & set(members):
        return None
    known = [member for member in members if format_by_name(member)] or members
    tables = [member for member in known if not _ABOUT.match(PurePath(member).name)] or known
    if options.member is not None:
        if not (tables := [member for member in members if options.member in (member, PurePath(member).name)]):
            raise unknown("file", options.member, members)
    elif len(tables) == 1 < len(members):
        options.guessed(f"Read {tables[0]} of the {len(members)} files in {name}", "member")
    if len(tables) != 1:
        found = f"{len(tables)} data files: {listed(tables)}. Name one with {reading_option('member')}, or unzip it"
        raise PanelwiseError(f"{name} holds {found if tables else 'no file'}.")
    if archive.getinfo(tables[0]).flag_bits & 1:
        raise PanelwiseError(f"{name} is protected by a password. Unzip it first.")
    return f"{name}/{tables[0]}", _unpacked(name, lambda: archive.open(tables[0]))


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
