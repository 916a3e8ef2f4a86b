"""Compressed files and archives, unpacked in memory."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import PurePath
from typing import Any

import pyarrow as pa

from panelwise.advice import reading_option
from panelwise.errors import PanelwiseError, TooLargeError, listed, unknown
from panelwise.io.formats import format_by_name
from panelwise.io.options import ReadOptions

MAX_TEXT_BYTES = 16 * 2**30
HEAD_BYTES = 512
"""Enough to tell any format by."""
_PIECE = 1 << 24
_ABOUT = re.compile(r"read_?me|metadata|licen[cs]e|codebook|notes?\b|citation", re.IGNORECASE)
_COMPRESSION: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    ".gz": (rb"\x1f\x8b", gzip.open),
    ".bz2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    ".xz": (rb"\xfd7zXZ", lzma.open),
    ".zst": (rb"\(\xb5/\xfd", partial(pa.input_stream, compression="zstd")),
}
_NOT_UNPACKED = {b"7z\xbc\xaf": "a 7-Zip archive", b"Rar!\x1a": "a RAR archive"}
_DEFLATE64 = 9
_FAULTS = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


def too_much_text(name: str) -> TooLargeError:
    return TooLargeError(
        f"{name} holds more than {MAX_TEXT_BYTES >> 30} GiB of text. Convert it to a folder of Parquet files."
    )


@contextlib.contextmanager
def _unless_damaged(name: str) -> Iterator[None]:
    try:
        yield
    except _FAULTS as error:
        raise PanelwiseError(f"{name} is truncated or damaged: {error}.") from None


def _joined(name: str, pieces: Iterable[bytes]) -> bytes:
    out = io.BytesIO()
    for piece in pieces:
        if out.tell() + out.write(piece) > MAX_TEXT_BYTES:
            raise too_much_text(name)
    return out.getvalue()


def _read_all(name: str, stream: Any) -> bytes:
    with stream:
        return _joined(name, iter(partial(stream.read, _PIECE), b""))


def _compression_of(name: str, head: bytes, trust_name: bool) -> str | None:
    found = next((suffix for suffix, (mark, _) in _COMPRESSION.items() if re.match(mark, head)), None)
    suffix = PurePath(name).suffix.lower()
    names_a_format = suffix in _COMPRESSION or (found and format_by_name(name) not in (None, "r"))
    if trust_name and found != suffix and names_a_format:
        actual = f"is {found}-compressed" if found else "is not compressed"
        raise PanelwiseError(f"{name} is mislabelled: it {actual}, but its name ends in {suffix}. Rename it.")
    return found


def _data_member(name: str, every: Iterable[str], options: ReadOptions) -> str:
    members = [member for member in every if not re.search(r"/$|(^|/)(\.[^/]|__MACOSX)", member)]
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
    return tables[0]


def _inflate64(name: str, data: bytes, entry: zipfile.ZipInfo) -> bytes:
    """Windows packs large files so, and Python's zipfile cannot unpack them."""
    import inflate64

    name_length, extra_length = struct.unpack_from("<2H", data, entry.header_offset + 26)
    start = entry.header_offset + 30 + name_length + extra_length
    packed, inflater = data[start : start + entry.compress_size], inflate64.Inflater()
    try:
        content = _joined(name, (inflater.inflate(packed[at : at + 2**16]) for at in range(0, len(packed), 2**16)))
    except TooLargeError:
        raise
    except ValueError as error:
        raise zipfile.BadZipFile(error) from None
    if zlib.crc32(content) != entry.CRC:
        raise zipfile.BadZipFile("its checksum is wrong")
    return content


def _unzip(name: str, data: bytes, options: ReadOptions) -> tuple[str, bytes] | None:
    """None for a workbook, which is an archive too."""
    end = data.rfind(b"PK\5\6", -(2**16 + 22))
    if data.startswith(b"PK\7\x08") or (end >= 0 and data[end + 4 : end + 6] not in (b"\0\0", b"\xff\xff")):
        raise PanelwiseError(f"{name} is one part of a split archive. Unzip it first.")
    archive = zipfile.ZipFile(io.BytesIO(data))
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        return None
    entry = archive.getinfo(_data_member(name, archive.namelist(), options))
    if entry.flag_bits & 1:
        raise PanelwiseError(f"{name} is protected by a password. Unzip it first.")
    try:
        content = (
            _inflate64(name, data, entry) if entry.compress_type == _DEFLATE64 else _read_all(name, archive.open(entry))
        )
    except NotImplementedError:
        raise PanelwiseError(
            f"{name} is packed by a method that cannot be unpacked here (number {entry.compress_type}). Unzip it first."
        ) from None
    return f"{name}/{entry.filename}", content


def _untar(name: str, data: bytes, options: ReadOptions) -> tuple[str, bytes]:
    with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
        member = _data_member(name, (entry.name for entry in archive if entry.isfile()), options)
        return f"{name}/{member}", _read_all(name, archive.extractfile(member))


def unpacked(name: str, head: bytes, read: Callable[[], bytes], options: ReadOptions) -> tuple[str, bytes] | None:
    """The name and content of the data file inside; None if this is no archive, and is not compressed."""
    for mark, kind in _NOT_UNPACKED.items():
        if head.startswith(mark):
            raise PanelwiseError(f"{name} is {kind}, which cannot be unpacked here. Unpack it first.")
    may_be_zip = format_by_name(name) is None and options.format != "excel"
    is_zip = may_be_zip and ((head.startswith(b"PK") and head[2:3] < b" ") or name.lower().endswith(".zip"))
    inside = None
    with _unless_damaged(name):
        if is_zip and (head.startswith(b"PK") or b"PK\5\6" in read()[-(2**16 + 22) :]):
            inside = _unzip(name, read(), options)
        if inside is not None:
            name, head, read = inside[0], inside[1][:HEAD_BYTES], partial(bytes, inside[1])
            options = replace(options, member=None)
        if compression := head and _compression_of(name, head, trust_name=options.format is None):
            inside = name, _read_all(name, _COMPRESSION[compression][1](io.BytesIO(read())))
            head, read = inside[1][:HEAD_BYTES], partial(bytes, inside[1])
        if head[257:262] == b"ustar":
            inside = _untar(name, read(), options)
    return inside
