"""R's files, written here byte by byte as R writes them, and archives as other programs make them."""

import bz2
import io
import struct
import tarfile
import zipfile
from pathlib import Path

import inflate64
import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

import panelwise as pw

CSV = b"y,x\n" + b"1,2\n3,4\n" * 500


def whole(*numbers):
    return struct.pack(f">{len(numbers)}i", *numbers)


def strings(*texts, flags=64):
    return whole(16, len(texts)) + b"".join(whole(9 | flags << 12, len(text)) + text for text in texts)


def reals(*numbers, **about):
    return (
        whole(0x30E if about else 14, len(numbers)) + struct.pack(f">{len(numbers)}d", *numbers) + attributes(**about)
    )


def attributes(**values):
    pairs = (whole(0x402, 1, 0x40009, len(name)) + name.encode() + value for name, value in values.items())
    return b"".join(pairs) + whole(254) if values else b""


@pytest.fixture
def rds(tmp_path):
    def read(column, native=b"UTF-8", **options):
        about = {"names": strings(b"v"), "class": strings(b"data.frame"), "row.names": whole(13, 2, -(2**31), -2)}
        head = b"X\n" + whole(3, 0x40100, 0x30500, len(native)) + native
        (file := tmp_path / "a.rds").write_bytes(head + whole(0x313, 1) + column + attributes(**about))
        return pw.read(file, **options).v

    return read


def test_text_in_the_encoding_that_is_named(rds):
    column = strings("Łódź".encode("cp1250"), b"Bern", flags=0)
    assert rds(column, b"CP1250")[0] == rds(column, encoding="Windows_1250")[0] == "Łódź"
    with pytest.raises(pw.PanelwiseError, match="has text that is not utf-8"):
        rds(column, encoding="utf8")


def test_times_keep_their_zone_or_say_that_they_have_none(rds):
    times = {"class": strings(b"POSIXct", b"POSIXt")}
    assert rds(reals(1577833200, 1609455600, **times, tzone=strings(b"Europe/Berlin"))).dt.year.tolist() == [2020, 2021]
    with pytest.warns(pw.PanelwiseWarning, match="no time zone"):
        assert rds(reals(1577833200, 0, **times)).dt.year.tolist() == [2019, 1970]


def test_spss_codes_are_missing(rds):
    about = {"class": strings(b"haven_labelled_spss"), "na_values": reals(99), "na_range": reals(-9, -1)}
    assert rds(reals(99, -5, **about)).isna().all()
    assert rds(reals(98, 0, **about)).tolist() == [98, 0]


def test_a_raw_column_is_not_called_damage(rds):
    with pytest.raises(pw.PanelwiseError, match=r"cannot be read here.*as\.integer"):
        rds(whole(24, 2) + b"ab")


@pytest.mark.parametrize("spelling", ["latin_1", "Latin-1", "iso8859_1", "cp1252", "windows_1252", "1252"])
def test_pythons_names_for_an_encoding_reach_stata_files(tmp_path, spelling):
    pyreadstat.write_dta(pd.DataFrame({"s": ["Zürich"]}), str(file := tmp_path / "a.dta"), version=13)
    file.write_bytes(file.read_bytes().replace("Zürich".encode(), "Zürich\0".encode("latin-1")))
    assert pw.read(file, encoding=spelling).s[0] == "Zürich"


def zipped(method, packed):
    """A zip of `CSV`, whose stored bytes are `packed` and are labelled with this method."""
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("a.csv", packed)
    content = bytearray(buffer.getvalue())
    for at in (8, content.rfind(b"PK\1\2") + 10):
        struct.pack_into("<H", content, at, method)
        struct.pack_into("<3I", content, at + 6, zipfile.crc32(CSV), len(packed), len(CSV))
    return bytes(content)


def deflate64():
    deflater = inflate64.Deflater()
    return deflater.deflate(CSV) + deflater.flush()


def tarred(mode):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode=mode) as archive:
        (entry := tarfile.TarInfo("./data/a.csv")).size = len(CSV)
        archive.addfile(entry, io.BytesIO(CSV))
    return buffer.getvalue()


PACKED = {
    "a.zip": zipped(9, deflate64()),
    "a.tar": tarred("w"),
    "a.tgz": tarred("w:gz"),
    "a.tar.xz": tarred("w:xz"),
    "a.csv.zst": pa.compress(CSV, "zstd", asbytes=True),
    "fast": bz2.compress(CSV, 1),
}
REFUSED = {
    "ppmd.zip": (zipped(98, b"x"), "method that cannot be unpacked"),
    "wrong.zip": (zipped(9, deflate64()[:-6]), "damaged"),
    "a.7z": (b"7z\xbc\xaf\x27\x1c" + bytes(30), "7-Zip"),
}


@pytest.mark.parametrize("name", PACKED)
def test_archives(tmp_path, name):
    (tmp_path / name).write_bytes(PACKED[name])
    assert np.array_equal(pw.read(tmp_path / name).sum(), [2000, 3000])


@pytest.mark.parametrize("name", REFUSED)
def test_only_damage_is_called_damage(tmp_path, name):
    (tmp_path / name).write_bytes(REFUSED[name][0])
    with pytest.raises(pw.PanelwiseError, match=REFUSED[name][1]):
        pw.read(tmp_path / name)


BY_R = Path(__file__).parent / "written_by_r"


@pytest.mark.parametrize("name", ["compact.rds", "compact.RData", "compact_scipen.rds"])
def test_each_compact_form_is_what_r_itself_expands_it_to(name):
    expanded = pw.read(BY_R / f"{Path(name).stem.replace('compact', 'expanded')}.rds")
    pd.testing.assert_frame_equal(pw.read(BY_R / name), expanded)


def test_far_dates_are_read_and_infinite_ones_are_missing():
    with pytest.warns(pw.PanelwiseWarning, match="infinite"):
        found = pw.read(BY_R / "compact.rds")
    assert found.dates.dt.year.fillna(0).tolist() == [2020, 0, 9999, 1066, 0, 0]
    assert found.times.dt.year.fillna(0).tolist() == [2020, 0, 9999, 1600, 0, 2021]
    assert found.clock[:4].equals(found.times[:4]) and found.falling.tolist() == list(range(2005, 1999, -1))
