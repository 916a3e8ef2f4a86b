import csv
import gzip
import io
import json
import os
import re
import signal
import subprocess
import sys
import time

import pytest

import panelwise as pw
from panelwise.cli import main

FORMULA = "y ~ x + z | worker + year"
COMMAND = [sys.executable, "-m", "panelwise"]


@pytest.fixture
def file(data, tmp_path):
    data.to_csv(tmp_path / "panel.csv", index=False)
    return str(tmp_path / "panel.csv")


@pytest.fixture
def run(capsys):
    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return call


EVERYTHING = [
    "--test",
    "x + z = 1",
    "--delta",
    "x / z",
    "--wild",
    "z = 0",
    "--bootstrap",
    "--interval",
    "bca",
    "--jackknife",
    "--diagnose",
    "x",
    "--conventions",
    "x",
    "--reps",
    "99",
]


def test_json_holds_the_librarys_numbers(run, file, data):
    code, out, _ = run(
        "fit", file, FORMULA, "-c", "firm", "--vcov", "cr2", "--weights", "w", "--format", "json", *EVERYTHING
    )
    record, fit = json.loads(out), pw.feols(FORMULA, data, cluster="firm", vcov="CR2", weights="w")
    assert (code, record["nobs"], record["n_singletons"]) == (0, fit.nobs, fit.n_singletons)
    for key in ("coef", "se", "pvalue"):
        assert record[key] == pytest.approx(getattr(fit, key)().to_dict())
    assert record["wild"][0]["pvalue"] == fit.wild_bootstrap("z = 0", reps=99, seed=0).pvalue
    assert record["bootstrap"]["lower"] == pytest.approx(
        fit.bootstrap(reps=99, seed=0).confint("bca")["lower"].to_dict()
    )


@pytest.mark.parametrize("kind", ["table", "json", "csv", "markdown", "latex"])
def test_every_command_in_every_format(run, file, kind):
    for arguments, word in [
        (["fit", file, FORMULA, "-c", "firm", *EVERYTHING], "reghdfe"),
        (["gmm", file, FORMULA, "--test", "x = 1"], "Intercept"),
        (["audit", file, FORMULA, "--term", "x", "-c", "firm", "--reps", "50", "--details"], "CR2"),
        (["study", "singleton-gmm", "--reps", "5"], "published"),
    ]:
        code, out, _ = run(*arguments, "--format", kind)
        assert (code, word in out) == (0, True)


def test_demo(run):
    code, out, _ = run("demo")
    assert code == 0
    assert all(words in out for words in ("Believe p =", "recommended", "singletons kept", "Simulated"))
    assert "Hansen" in run("demo", "--details")[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["y ~ xx"], "'x'"),
        ([FORMULA, "--wild", "x", "--reps", "0"], "reps"),
        ([FORMULA, "--format", "pdf"], "--format"),
        ([FORMULA, "-o", "no/such/file"], "folder"),
    ],
)
def test_bad_input_is_one_line_and_status_2(run, file, arguments, message):
    code, out, err = run("fit", file, *arguments)
    assert (code, out, err.count("\n"), message in err) == (2, "", 1, True)


def test_the_input_is_never_written_over(run, file, tmp_path):
    os.link(file, alias := tmp_path / "alias.html")
    before = alias.read_bytes()
    assert (
        run("fit", file, FORMULA, "-o", file)[0] == run("audit", file, FORMULA, "--term", "x", "--html", alias)[0] == 2
    )
    with pytest.raises(pw.PanelwiseError, match="input"):
        pw.feols(FORMULA, file).audit("x", reps=9).to_html(file)
    assert alias.read_bytes() == before


def test_exported_csv_holds_no_formula(run, data, tmp_path):
    data.rename(columns={"x": "=1+1"}).to_csv(path := tmp_path / "a.csv")
    assert list(csv.reader(io.StringIO(run("fit", path, "y ~ `=1+1` | firm", "--format", "csv")[1])))[1][0] == "'=1+1"


def test_standard_input_with_guesses_on_standard_error(data):
    content = gzip.compress(data.to_csv(sep=";", decimal=",").encode())
    done = subprocess.run(
        [*COMMAND, "fit", "-", FORMULA, "--format", "json"], input=content, capture_output=True, check=True
    )
    assert json.loads(done.stdout)["coef"] == pytest.approx(pw.feols(FORMULA, data).coef().to_dict())
    assert all(flag in done.stderr.decode() for flag in ("--sep", "--decimal"))


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_progress_on_a_terminal_and_ctrl_c():
    import pty

    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [*COMMAND, "study", "singleton-gmm"], stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(theirs)
        shown, deadline = b"", time.monotonic() + 120
        while b"Singleton GMM" not in shown and time.monotonic() < deadline:
            shown += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        while b"interrupted" not in shown:
            shown += os.read(ours, 4096)
        assert (process.wait(), b"Traceback" in shown) == (130, False)
    os.close(ours)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--vcov hansen -c firm", {"vcov": "hansen", "cluster": "firm"}),
        ("--vcov CR3 -c firm -c year", {"vcov": "CR3", "cluster": ["firm", "year"]}),
        ("--vcov DK --lag 1 --panel worker,year", {"vcov": pw.DriscollKraay(1), "panel": ("worker", "year")}),
        ("--lat z --lon x --cutoff 30 --kernel bartlett", {"vcov": pw.Conley("z", "x", 30, kernel="bartlett")}),
    ],
)
def test_covariance_flags(run, file, data, flags, options):
    status, out, _ = run("fit", file, FORMULA, *flags.split(), "--format", "json")
    assert (status, json.loads(out)["pvalue"]) == (
        0,
        pytest.approx(pw.feols(FORMULA, data, **options).pvalue().to_dict()),
    )


def test_instruments(run, file, data):
    formula = "y ~ 1 | worker | x ~ z + w"
    _, out, _ = run("fit", file, formula, "-c", "firm", "--anderson-rubin", "--null", 1, "--format", "json")
    record, fit = json.loads(out), pw.feols(formula, data, cluster="firm")
    assert record["anderson_rubin"]["pvalue"] == pytest.approx(fit.anderson_rubin(1).pvalue)
    assert record["instruments"]["effective_f"] == pytest.approx(fit.instruments().effective_f)
    for kind in ("table", "csv"):
        assert "Anderson-Rubin" in run("fit", file, formula, "--anderson-rubin", "--instruments", "--format", kind)[1]


def test_several_models(run, file):
    models = json.loads(run("fit", file, "y ~ sw(x, i(year)) | firm[z]", "--format", "json")[1])["models"]
    assert [model["formula"] for model in models] == ["y ~ x | firm[z]", "y ~ i(year) | firm[z]"]
    assert run("fit", file, "y + z ~ x", "--format", "csv")[1].startswith("formula,term,coef")
    assert "R²" in run("fit", file, "y ~ 1 | firm")[1]


def test_standard_output_that_is_full_or_closed(file):
    def errors(output):
        return subprocess.run([*COMMAND, "fit", file, FORMULA], stdout=output, stderr=subprocess.PIPE, text=True).stderr

    reading, writing = os.pipe()
    os.close(reading)
    assert "Error" not in errors(writing)
    os.close(writing)
    if os.path.exists("/dev/full"):
        with open("/dev/full", "w") as full:
            assert errors(full).endswith("Cannot write to standard output: No space left on device.\n")


def test_a_stray_code_names_its_flag(run, data, tmp_path):
    data.assign(x=data.x.astype(object).mask(data.index == 0, "C")).to_csv(path := tmp_path / "crsp.csv")
    assert "--na" in run("fit", path, FORMULA)[2] and run("fit", path, FORMULA, "--na", "C")[0] == 0


def test_table(run, file, data, tmp_path):
    flags = "-c", "firm", "--rename", "x=Price", "--stars", "0.05", "--wild", "z", "--reps", 99, "--stats", "N,rmse"
    first, second = pw.feols("y ~ x", data, cluster="firm"), pw.feols("y ~ z | year", data, cluster="firm")
    options = {"labels": {"x": "Price"}, "stars": [0.05], "stats": ["N", "rmse"]}
    table = pw.etable([first, second], pvalues=[None, second.wild_bootstrap("z", reps=99, seed=0)], **options)
    assert run("table", file, first.formula, second.formula, *flags)[1] == f"{table}\n"
    run("table", file, first.formula, second.formula, *flags, "-o", tmp_path / "a.tex")
    assert (tmp_path / "a.tex").read_text("utf-8") == table.to_latex() + "\n"


def test_help_is_grouped_and_advice_names_flags(run, file):
    for command in ("fit", "audit", "table", "gmm"):
        text = run(command, "--help")[1]
        assert "Reading the file:" in text and f"Example:\n  panelwise {command}" in text
        assert text.partition("Other:")[2].partition("Example")[0].split()[0] == "--help"
    said = [
        run("fit", file, FORMULA, *flags.split())[1:]
        for flags in (
            "--vcov CR2",
            "-c region --wild x",
            "-c firm -c year --bootstrap",
            "-c firm --vcov HC1",
            "--vcov NW",
            "--level 0.05",
        )
    ]
    assert all(re.search(r"--[a-z]", out + err) and not re.search(r"\w\(\)|[a-z]=", out + err) for out, err in said)
