"""Every command in every format."""

import json
import shlex

import docx
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import panelwise as pw
from panelwise.cli import main

COMMANDS = [
    "fit {} 'y + x ~ treated | firm + year' -c state --multiple treated --wild treated --conventions treated --reps 19",
    "fit {} 'y ~ 1 | year | x ~ z' -c state --instruments --anderson-rubin --bootstrap --jackknife --reps 19",
    "fit {} 'y ~ i(year, ever, ref=2003) | state + year' -c state --sensitivity smoothness --bounds 0,1",
    "audit {} 'y ~ treated | firm + year' -c state --term treated --reps 99",
    "staggered {} 'y ~ 1' --panel state,year --treated treated --effects event --pretrends",
    "staggered {} 'y ~ 1' --panel state,year --treated treated --split z --diagnose overall",
    "gmm {} 'y ~ x | firm' --test x=0",
    "fama-macbeth {} 'y ~ x' --panel firm,year --delta 2*x",
    "study cloning --reps 2",
]
READERS = {
    "txt": lambda path: path.read_text("utf-8"),
    "json": lambda path: json.loads(path.read_text("utf-8")),
    "csv": lambda path: len(pd.read_csv(path)),
    "md": lambda path: "<table>" in MarkdownIt().enable("table").render(path.read_text("utf-8")),
    "tex": lambda path: r"\toprule" in path.read_text("utf-8"),
    "html": lambda path: "<table>" in path.read_text("utf-8"),
    "docx": lambda path: docx.Document(path).tables,
}


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    data = pw.studies.policy_panel().eval("z = 1 * (x > 0)")
    data = data.assign(ever=data.groupby("state").treated.transform("max"), year=data.year - data.year.min() + 2000)
    data.to_csv(path := tmp_path_factory.mktemp("formats") / "panel.csv", index=False)
    return path.as_posix()


def status(line):
    with pytest.raises(SystemExit) as left:
        main(shlex.split(line))
    return left.value.code


@pytest.mark.parametrize("command", COMMANDS)
def test_the_suffix_gives_the_format(command, file, tmp_path):
    for suffix, read in READERS.items():
        assert status(f"{command.format(file)} -o {(path := tmp_path / f'out.{suffix}').as_posix()}") == 0
        assert read(path), suffix


@pytest.mark.parametrize("flags", ["-o {}/a.xlsx", "-o {}/a.pdf", "--format latex -o {}/a.docx"])
@pytest.mark.parametrize("command", ["fit", "table"])
def test_text_is_not_written_under_another_kind_of_name(command, flags, file, tmp_path):
    assert status(f"{command} {file} 'y ~ x' {flags.format(tmp_path.as_posix())}") == 2
    assert not list(tmp_path.iterdir())


def test_terms_and_labels_may_have_equals_signs(file, capsys):
    assert status(f"table {file} 'y ~ I(x>=0) + x' --rename 'I(x>=0)=Positive' --rename 'x=Dose (1=high)'") == 0
    assert {"Positive", "(1=high)"} <= set(capsys.readouterr().out.split())


@pytest.mark.parametrize("note", ["# of firms", "- is missing", "+ more", "2) Weighted", "===", "    indented", "> 5"])
def test_a_note_is_no_markup(note, file):
    table = pw.etable(pw.feols("y ~ x", file), "markdown", notes=[note])
    assert MarkdownIt().enable("table").render(table).endswith(f"\n{note.strip().replace('>', '&gt;')}</p>\n")
