"""A file as people save it gives the result of a clean one, or a message that names the cause."""

import gzip
import re

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose
from panels import messy_panel

import panelwise as pw
from panelwise.io.output import write_text

FORMULA = "y ~ x + größe | firm"


@pytest.fixture(scope="module")
def frame():
    data = messy_panel(rows=60)
    columns = {
        "y": (data.y * 3000).round(2),
        "x": data.x.round(3).mask(data.index % 11 == 4),
        "größe": data.worker * 1000,
    }
    return pd.DataFrame(columns | {"firm": "Société " + data.firm.astype(str)})


def same_fit(path, frame, formula=FORMULA):
    ours, clean = pw.feols(formula, path, cluster="firm"), pw.feols(formula, frame, cluster="firm")
    assert_allclose(ours.tidy(), clean.tidy(), rtol=1e-9)
    assert list(ours.sample) == list(clean.sample)


def text(frame, **options):
    return frame.to_csv(index=False, **options)


def grouped(frame, thousands, decimal):
    def spell(value):
        return "" if np.isnan(value) else f"{value:,}".translate(str.maketrans({",": thousands, ".": decimal}))

    return frame.assign(**{name: frame[name].map(spell) for name in ("y", "x", "größe")})


SAVED = {
    **{
        name: lambda f, name=name: text(f).encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman")
    },
    **{f"missing {word}": lambda f, word=word: text(f, na_rep=word) for word in ("NA", ".", ".a", "#N/A", " ")},
    "tabs": lambda f: text(f, sep="\t"),
    "decimal commas": lambda f: text(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: text(f, decimal=","),
    "thousands": lambda f: text(grouped(f, ",", ".")),
    "thousands by dots": lambda f: text(grouped(f, ".", ","), sep=";"),
    "thousands by spaces": lambda f: text(grouped(f, "\u00a0", ","), sep=";"),
    "spaces": lambda f: text(f).replace(",", " , "),
    "spaces before quotes": lambda f: text(f, quoting=1).replace(",", ", "),
    "blank rows": lambda f: "\n" + text(f).replace("\n", "\n\n,,,\n  \n", 3),
    "title": lambda f: "Firms, 2020\n\n" + text(f),
    "padded title": lambda f: "Firms;;;\n;;;\n" + text(f, sep=";", decimal=","),
    "declared separator": lambda f: "sep=|\n" + text(f, sep="|"),
    "odd spaces and accents in ids": lambda f: text(f).replace("é ", "é\u00a0", 9).replace("ét", "e\u0301t", 9),
    "one stray byte": lambda f: text(f.assign(note="?")).encode().replace(b"?", b"\xe9", 1),
    "windows": lambda f: text(f, lineterminator="\r\n"),
    "old mac": lambda f: text(f, lineterminator="\r"),
    "trailing separator": lambda f: text(f).replace("\n", ",\n"),
    "row numbers": lambda f: f.to_csv(),
    "notes in a cell": lambda f: text(f.assign(note='said "no",\nthen left')),
}


@pytest.mark.parametrize("way", SAVED)
def test_csv_as_people_save_it(frame, tmp_path, way):
    content = SAVED[way](frame)
    (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    same_fit(tmp_path / "a.csv", frame)


WRITERS = {
    "tsv.gz": lambda f, path: f.to_csv(path, sep="\t", index=False),
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "xlsx": lambda f, path: f.to_excel(path, index=False),
    "dta": lambda f, path: f.to_stata(path, version=118),
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_whole_and_truncated(frame, tmp_path, suffix):
    frame, path = frame.rename(columns={"größe": "size"}), tmp_path / f"a.{suffix}"
    WRITERS[suffix](frame, str(path))
    same_fit(path, frame, "y ~ x + size | firm")
    assert list(pw.read(path, columns=["x"])) == ["x"]
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 4 // 5 + 1])
    with pytest.raises(pw.PanelwiseError, match="truncated"):
        pw.read(path)


def test_excel_with_sheets_a_title_and_numbers_as_text(frame, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Data")
    for row in [["Firms"], [], [None, *frame.columns]]:
        sheet.append(row)
    for at, (y, x, size, firm) in enumerate(frame.itertuples(index=False)):
        sheet.append([None, f" {y} " if at % 7 == 0 else y, "#N/A" if np.isnan(x) else x, size, firm])
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(pw.PanelwiseWarning, match="sheet 'Data'|title"):
        same_fit(tmp_path / "a.xlsx", frame)
    assert (
        pw.read(tmp_path / "a.xlsx", sheet=2).shape == pw.read(tmp_path / "a.xlsx", sheet="Data").shape == frame.shape
    )
    with pytest.raises(pw.PanelwiseError, match="'Data'"):
        pw.read(tmp_path / "a.xlsx", sheet="Dta")


@pytest.mark.parametrize(
    "ids",
    [
        ["007", "7", "07"],
        ["9007199254740993001", "9007199254740993002", "1"],
        [str(10**25), str(10**25 + 1), "1"],
        ["NA", "US", "DE"],
        ["1.1", "1.10", "2"],
    ],
)
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_ids_keep_their_identity(frame, tmp_path, ids, suffix):
    frame, path = frame.assign(firm=[None, *np.resize(ids, len(frame) - 1)]), tmp_path / f"a.{suffix}"
    (frame.to_csv if suffix == "csv" else frame.to_excel)(path, index=False)
    same_fit(path, frame)


def test_na_among_names_is_missing_and_a_flag_overrides_each_guess(tmp_path):
    (path := tmp_path / "a.csv").write_text("a;b;c\n1.234;Lyon;-99\n2.500;NA;3\n")
    with pytest.raises(pw.PanelwiseError, match=r"'a'.*ambiguous.*1\.234"):
        pw.read(path)
    assert pw.read(path, decimal=",").iloc[:, 0].tolist() == [1234, 2500]
    assert pw.read(path, decimal=".").isna().sum().tolist() == [0, 1, 0]
    assert pw.read(path, thousands=",", na="-99").isna().sum().tolist() == [0, 0, 1]
    assert list(pw.read(path, sep=",", skip=1)) == ["1.234;Lyon;-99"]


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}])
def test_one_stray_word_is_located(frame, tmp_path, options):
    lines = text(frame, **options).splitlines()
    lines[9] = re.sub(
        rf"(?<={options.get('sep', ',')})[-\d.,]+?(?={options.get('sep', ',')})", "refused", lines[9], count=1
    )
    (tmp_path / "a.csv").write_text("\n".join(lines))
    with pytest.raises(pw.PanelwiseError, match=r"'x'.*row 9 below the header.*'refused'"):
        pw.feols(FORMULA, tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"", "empty"),
        ("a.csv", b"\n \n", "empty"),
        ("a.csv", b"y,x\n", "no rows"),
        ("a.csv", b"1,2\n3,4\n", "no header"),
        ("a.csv", b"y,x,y\n1,2,3\n", "duplicate.*'y'"),
        ("a.csv", b"y,x\n1,2\n3,4,5\n6,7\n", "ragged.*line 3"),
        ("a.csv", b"y,x,z\n1,2,3\n3,4\n6,7,8\n", "ragged.*line 3"),
        ("a.csv", b"y,x\n1,2,3\n4,5,6\n7,8,9\n", "ragged.*line 2"),
        ("a.csv", b"y,x,z\n1,2,3\n4,5,6\n7,", "truncated"),
        ("a.csv", b'y,x,z\n1,2,"a\n4,5,b\n', "never closed"),
        ("a.csv", b'y,x,z\n1,2,"a\n4,5,b\n6,7,"c\n8,9,d\n', "stray quote"),
        ("a.csv", b"PK\x03\x04zip", "mislabelled"),
        ("a.csv", gzip.compress(b"y,x\n1,2\n", mtime=0), "mislabelled"),
        ("a.csv", b"<html><body>Log in</body></html>", "mislabelled"),
        ("a.csv", bytes(range(256)), "not a text file"),
        ("a.dta", b"y,x\n1,2\n", "mislabelled"),
    ],
)
def test_broken_files(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(pw.PanelwiseError, match=message):
        pw.read(tmp_path / name)


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_labelled_variables_keep_their_numbers(data, tmp_path, suffix):
    path, labels = str(tmp_path / f"a.{suffix}"), {"f": {1: "single", 2: "couple", 4: "family"}}
    getattr(pyreadstat, f"write_{suffix}")(
        data, path, column_labels={"x": "Years of school"}, variable_value_labels=labels
    )
    assert_allclose(pw.feols("y ~ x + f", path).coef(), pw.feols("y ~ x + f", data).coef())
    fit = pw.feols("y ~ x + C(f) | firm", path)
    assert all(label in str(shown) for label in ("couple", "Years of school") for shown in (fit, pw.etable(fit)))


def test_a_later_cluster_is_read_unless_the_file_changed(data, tmp_path):
    data.to_csv(path := tmp_path / "a.csv")
    fit = pw.feols("y ~ x | worker", path)
    assert_allclose(fit.with_vcov("CR1", "firm").se(), pw.feols("y ~ x | worker", data, cluster="firm").se())
    data[::-1].head(200).to_csv(path)
    with pytest.raises(pw.PanelwiseError, match="changed"):
        fit.with_vcov("CR1", "region")


def test_output_is_whole_or_absent(tmp_path, monkeypatch):
    (target := tmp_path / "out.txt").write_text("before")

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(pw.PanelwiseError, match="No space"):
        write_text(target, "after")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["before"]


def test_the_order_of_day_and_month_is_stated(tmp_path):
    days = pd.date_range("2020-01-01", periods=12, freq="MS")
    data = pd.DataFrame(
        {"day": days.strftime("%d.%m.%Y"), "short": days.strftime("%d/%m/%y"), "y": np.arange(12.0) ** 3}
    )
    data.assign(short=data.short.mask(data.y == 1)).to_csv(path := tmp_path / "dated.csv", index=False)
    found = pw.read(path, date_order="dmy")
    assert found.day.tolist() == days.tolist() and found.short.dropna().tolist() == days.delete(1).tolist()
    assert pw.read(path, date_order="mdy").day.dt.month.eq(1).all()
    with pytest.raises(pw.PanelwiseError, match="date_order"):
        pw.feols("y ~ l(y)", path, panel=(None, "day"))
    with pytest.raises(pw.PanelwiseError, match="no date under"):
        pw.read(path, date_order="ymd")
