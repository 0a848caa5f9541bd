"""Each format, read back by the program that it is for."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import panels
import pytest
from lxml import html
from markdown_it import MarkdownIt
from shown_fits import AWKWARD, awkward, line_of, overridden

import twoway_jax as tw
from twoway_jax.api import summarising
from twoway_jax.inference.tidy import tidy
from twoway_jax.reporting import labels
from twoway_jax.reporting.grid import Grid, RowBlock

LABELS = [
    *(
        AWKWARD,
        "a | b",
        r"a\|b",
        "*a* **b** _c_ __d__",
        "`a` ~~b~~",
        "[a](b) ![c](d)",
        "<b>a</b> <!-- b -->",
        "&amp; &",
    ),
    *("kids0_2", "x [2]", "age ≥ 65", "<http://a.b>", "a\\", "# a", "$a$ + $b$", "a--b 'c' \"d\"", "*a", "[a]"),
]
RHO = tw.Latex(r"$\hat\rho_{t-1}$")


def cells(page):
    return [[cell.text_content() for cell in row] for row in html.fromstring(page).iter("tr")]


def rendered(markdown):
    return MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(markdown)


def test_labels_stay_text_in_markdown_and_html():
    grid = Grid(["", "head"], [RowBlock("", [[label, label] for label in LABELS])])
    for page in (rendered(grid.to_markdown()), grid.to_html()):
        assert cells(page)[1 : len(LABELS) + 1] == [[label, label] for label in LABELS]
    assert "kids0_2" in grid.to_markdown() and "x [2]" in grid.to_markdown()


@pytest.mark.parametrize("make", [lambda fit: fit.summary(ape=True), tw.compare])
def test_markdown_has_the_cells_of_the_html(make):
    report = make(awkward())
    facts = report._facts if isinstance(report, tw.Summary) else ()
    markdown, page = (
        [row for row in cells(text) if any(row[1:]) and row[0] not in facts]
        for text in (rendered(report.to_markdown()), report.to_html())
    )
    assert markdown == page and len(page) > 5


def test_a_latex_label_is_markup_in_latex_alone():
    table = tw.compare({tw.Latex(r"\textbf{A}"): panels.fitted()}, labels={"lag_y": RHO, "x": r"$\rho$"})
    assert r"$\hat\rho_{t-1}$ & $0.798" in table.to_latex() and r" & \textbf{A} \\" in table.to_latex()
    assert r"\$\textbackslash{}rho\$" in table.to_latex()
    for text in (table.to_text(), table.to_markdown(), table.to_csv(), html.fromstring(table.to_html()).text_content()):
        assert "ρ̂" in text and "textbf" not in text
    assert str(tw.Latex(r"$\beta_1 \geq 5$\,\%")) == "β_1 ≥ 5 %" and str(tw.Latex("$a$", text="b")) == "b"
    with pytest.raises(tw.TwowayError, match="raw string"):
        tw.Latex("$\rho$")


def test_another_script_is_left_as_it_is_with_a_warning():
    with pytest.warns(tw.TwowayWarning, match="xelatex"):
        assert labels.escape_latex("доход_1") == r"доход\_1"


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs pdflatex and pdftotext")
@pytest.mark.filterwarnings("error")
def test_latex_compiles_with_booktabs_alone(tmp_path):
    letters = [
        chr(code) for code in (*range(0xC0, 0x126), *range(0x128, 0x138), *range(0x139, 0x166), *range(0x168, 0x17F))
    ]
    symbols = "".join(labels._SPELLINGS) + "".join(letters) + "ȘțưởẤ x² CO₂ ½ µg β̂ ά ™"
    rows = [[label, ""] for label in (*LABELS, *re.findall(".{1,40}", symbols))]
    reports = [awkward().summary(ape=True), tw.compare({"R² ≥ ½": awkward()}, labels={"lag_y": RHO})]
    parts = [
        Grid(["", ""], [RowBlock("", rows)]).to_latex(),
        *(one.to_latex(caption="5% é", label="a") for one in reports),
    ]
    body = "\n\\clearpage\n".join(parts)
    source = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "a.tex").write_text(source, "ascii")
    run = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "a.tex"], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0 and "Missing character" not in (tmp_path / "a.log").read_text("latin1"), run.stdout
    printed = subprocess.run(
        ["pdftotext", "-layout", "a.pdf", "-"], cwd=tmp_path, capture_output=True, text=True
    ).stdout
    assert "age ≥ 65" in printed and "0.798" in printed and "a--b" in printed


def test_all_numbers_of_a_table_have_the_same_decimals(monkeypatch):
    table = tidy(np.array([1234.5, 0.5, 0.00123]), np.array([321.0, 0.1, 0.00021]), pd.Index(["a", "b", "c"]))
    fit = overridden(panels.fitted().uncorrected, tidy=lambda self, level=0.95, exponentiate=False: table)
    monkeypatch.setattr(summarising, "tidy", type(fit).tidy)
    for report in (fit.summary(), tw.compare(fit, stars=False)):
        assert [line_of(report, f"{term} ")[0] for term in "abc"] == ["1234.50000", "0.50000", "0.00123"]


def test_save_goes_by_the_extension(tmp_path):
    summary = panels.fitted().summary()
    summary.save(tmp_path / "a.md")
    assert (tmp_path / "a.md").read_text() == summary.to_markdown() + "\n"
    summary.save(tmp_path / "a.csv")
    read = pd.read_csv(tmp_path / "a.csv", index_col="term").drop(columns="section")
    pd.testing.assert_frame_equal(read, summary.coef)
    with pytest.raises(tw.TwowayError, match=r"End the name in \.tex"):
        summary.save(tmp_path / "a.pdf")
