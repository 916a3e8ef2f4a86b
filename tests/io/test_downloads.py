"""Files as agencies and other programs write them, and damage that must not go unnoticed."""

import csv
import gzip
import struct
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata
from numpy.testing import assert_allclose
from pyarrow import feather, parquet

import panelwise as pw

FORMULA = "y ~ x | firm"


@pytest.fixture
def written(tmp_path):
    def write(text, name="a.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


def same_slope(source, data, formula=FORMULA):
    fit = pw.feols(formula, source)
    assert fit.nobs == len(data)
    assert_allclose(fit.coef(), pw.feols(formula, data).coef())


def test_world_bank(tmp_path):
    text = '\ufeff"Data Source","World Development Indicators",\n\n"Last Updated Date","2024-06-28",\n\n'
    text += '"Country Name","Country Code","1960","1961","1962",\n'
    text += '"Korea, Rep.","KOR","","1.5","2",\n"Namibia","NAM","","3","",\n'
    with zipfile.ZipFile(path := tmp_path / "API.zip", "w") as archive:
        archive.writestr("Metadata_Country_API.csv", "a,b\n1,2\n")
        archive.writestr("API.csv", text)
    found = pw.read(path)
    assert found.shape == (2, 5) and found["1961"].tolist() == [1.5, 3]
    assert pw.read(path, member="Metadata_Country_API.csv").shape == (1, 2)


def test_eurostat(written):
    path = written(
        "freq,unit,geo\\TIME_PERIOD\t2019 \t2020 \nA,PC,AT\t1.2 \t: \nA,PC,BE\t: c\t3.4 p\nA,PC,DE\t5 be\t6 \n", "a.tsv"
    )
    with pytest.warns(pw.PanelwiseWarning, match="flag"):
        assert_allclose(pw.read(path).iloc[:, 1:], [[1.2, np.nan], [np.nan, 3.4], [5, 6]])


@pytest.mark.parametrize("sep", [" ", "\t"])
def test_write_table_of_r(written, sep):
    text = '"code" "on" "x" "note"\n"1" "NA" TRUE 1.5 "a \\"b\\""\n"2" NA NA NA "c"\n"3" "US" FALSE 2 "d"\n'
    found = pw.read(written(text.replace(" ", sep), "r.txt"))
    assert found.isna().sum().tolist() == [0, 1, 1, 1, 0] and found.code[0] == "NA" and found.note[0] == f'a{sep}"b"'


def test_a_logical_with_missing_values_is_one_regressor(written, data):
    data = data.assign(on=np.where(data.x > 0, "TRUE", "FALSE"))
    data.loc[3, "on"] = "NA"
    fit = pw.feols("y ~ on | firm", written(data.to_csv()))
    assert (fit.nobs, list(fit.coef().index)) == (239, ["on"])


@pytest.mark.parametrize("notes", ["\nSource: OECD\n", "Note: a, b\nmore\n", ",,,,,,,,,\nSource: OECD,,,,,,,,,\n"])
def test_notes_at_the_end(written, data, notes):
    with pytest.warns(pw.PanelwiseWarning, match="notes at the end"):
        same_slope(written(data.to_csv(index=False) + notes), data)


def test_other_notes_name_their_option(written, data):
    path = written(data.to_csv(index=False) + "provisional\n")
    with pytest.raises(pw.PanelwiseError, match="footer="):
        pw.read(path)
    assert len(pw.read(path, footer=1)) == len(data)


def test_a_long_cell_changes_no_limit(written, data):
    limit, long = csv.field_size_limit(), data.assign(text=np.where(data.index == 3, "b, \n" * 50_000, "a"))
    same_slope(written(long.to_csv(index=False)), data)
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize(
    "spell", ["${:,.2f}", "{:.2f} €", "{:.2f} EUR", "₹{:.2f}", lambda v: f"({-v:.2f})" if v < 0 else f"{v:.2f}"]
)
def test_amounts_are_read_and_said(written, data, spell):
    data = data.assign(x=(data.x * 900).round(2))
    with pytest.warns(pw.PanelwiseWarning, match="currency|brackets"):
        same_slope(written(data.assign(x=data.x.map(getattr(spell, "format", spell))).to_csv()), data)


@pytest.mark.parametrize(
    ("spell", "message"), [("{:.1f}%", "0.05"), ("{:.1f} p", "should hold"), ("{:.2f}kg", "should hold")]
)
def test_other_marks_make_no_dummies(written, data, spell, message):
    with pytest.raises(pw.PanelwiseError, match=message):
        pw.feols(FORMULA, written(data.assign(x=data.x.map(spell.format)).to_csv()))


def test_a_header_in_another_case(written, data):
    with pytest.warns(pw.PanelwiseWarning, match="'FIRM' is used"):
        fit = pw.feols(FORMULA, written(data.rename(columns=str.upper).to_csv()), cluster="region")
    assert_allclose(fit.se(), pw.feols(FORMULA, data, cluster="region").se())
    with pytest.raises(pw.PanelwiseError, match="no column"):
        pw.feols("y ~ AB", data.assign(ab=1, Ab=2))


@pytest.mark.parametrize("twin", [str, "{:03}".format])
def test_an_id_as_number_and_as_text(data, twin, tmp_path):
    mixed = data.assign(firm=[twin(firm) if at % 2 else firm for at, firm in enumerate(data.firm)])
    with pytest.raises(pw.PanelwiseError, match="both as a value and as the text"):
        pw.feols(FORMULA, mixed)
    mixed.to_excel(path := tmp_path / "a.xlsx")
    if twin is str:
        same_slope(path, data)
    else:
        with pytest.warns(pw.PanelwiseWarning, match="both as a value"):
            pw.feols(FORMULA, path)


@pytest.mark.parametrize("kind", ["str", object, "category"])
@pytest.mark.parametrize("twin", ["RÉGION 3", "région 3.", "région  3", "région3"])
def test_labels_that_look_alike(data, twin, kind):
    data = data.assign(name=("région " + data.region.astype(str)).mask(data.index == 0, twin).astype(kind))
    fits = pw.feols("y ~ x | name", data), pw.feols("y ~ name", data), pw.feols(FORMULA, data).with_vcov(cluster="name")
    assert all(any(repr(twin) in caution for caution in fit.cautions) for fit in fits)
    assert "région" not in " ".join(pw.feols("y ~ x | name", data[1:]).cautions)


def test_a_folder_of_parquet_files(data, tmp_path):
    data.to_parquet(tmp_path / "by year", partition_cols=["year"])
    same_slope(tmp_path / "by year", data, "y ~ x + year | firm")
    (folder := tmp_path / "mixed").mkdir()
    data[:100].to_parquet(folder / "a.parquet")
    data[100:].astype({"firm": float, "region": str}).to_parquet(folder / "b.parquet")
    same_slope(folder, data)
    with pytest.raises(pw.PanelwiseError, match=r"'region' is text in .*b\.parquet"):
        pw.feols(FORMULA, folder, cluster="region")


@pytest.mark.parametrize("is_folder", [False, True])
def test_parquet_checksums(data, tmp_path, is_folder):
    path = tmp_path / "a.parquet"
    parquet.write_table(pa.table(data), path, compression="none", use_dictionary=False, write_page_checksum=True)
    path.write_bytes(path.read_bytes().replace(struct.pack("<d", data.x[5]), struct.pack("<d", 99.0), 1))
    with pytest.raises(pw.PanelwiseError, match="checksum"):
        pw.read(tmp_path if is_folder else path)


def test_a_transport_file_that_is_cut_at_a_record(data, tmp_path):
    pyreadstat.write_xport(data[["y", "x", "firm"]], path := tmp_path / "a.xpt")
    path.write_bytes(path.read_bytes()[:-800])
    with pytest.raises(pw.PanelwiseError, match="within a row"):
        pw.read(path)


def test_old_and_compressed_stata_files(tmp_path):
    head = struct.pack("<4BHI", 105, 2, 1, 0, 1, 2) + bytes(50)
    column = b"d" + b"x".ljust(9, b"\0") + bytes(4) + b"%10.0g".ljust(12, b"\0") + bytes(44)
    (path := tmp_path / "a.dta.gz").write_bytes(gzip.compress(head + column + struct.pack("<2d", 1.5, 2.0**333)))
    assert pw.read(path).x.isna().tolist() == [False, True]


def test_formulas_without_a_value(data, tmp_path):
    data.to_excel(path := tmp_path / "a.xlsx", index=False, engine="openpyxl")
    book = openpyxl.load_workbook(path)
    book.active["B5"] = "=A5*2"
    book.active.append(["Source: made up"])
    book.save(path)
    with pytest.warns(pw.PanelwiseWarning, match="'x' has formulas.*B5"):
        assert pw.feols(FORMULA, path).nobs == len(data) - 1
    assert len(pw.read(path)) == len(data)


@pytest.mark.filterwarnings("ignore")
def test_feather_1_and_r(data, tmp_path):
    data["kind"] = pd.Categorical(data.kind, pd.Index(list("cba"), dtype=object))
    data["name"] = pd.array(np.where(data.x > 2, None, "n"), "string[python]")
    feather.write_feather(data.drop(columns="name"), tmp_path / "a.feather", version=1)
    rdata.write_rds(tmp_path / "a.rds", data)
    rdata.write_rda(tmp_path / "a.RData", {"panel": data, "n": np.ones(1)}, compression="xz")
    rdata.write_rda(tmp_path / "two.rda", {"panel": data, "head": data.head()})
    for name in ("a.feather", "a.rds", "a.RData"):
        same_slope(tmp_path / name, data, "y ~ x + kind | firm")
    assert pw.read(tmp_path / "a.rds").name.isna().tolist() == data.name.isna().tolist()
    with pytest.raises(pw.PanelwiseError, match=r"several data frames.*member="):
        pw.read(tmp_path / "two.rda")
    assert len(pw.read(tmp_path / "two.rda", member="head")) == 5


def test_a_spline_is_refused_before_it_is_made():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 2)), columns=["x", "y"])
    pw.feols("y ~ bs(x, df=4)", data)
    tracemalloc.start()
    with pytest.raises(pw.PanelwiseError, match="limits"):
        pw.feols("y ~ bs(x, df=5100)", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7
