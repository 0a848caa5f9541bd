"""The docs' examples run, the README's figures are true, and the tree keeps its shape."""

import re
from pathlib import Path

import pytest

from twoway_jax.compatibility.refusals import as_markdown

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")
EXAMPLE = re.compile(r"^(<!-- not run: .* -->\n)?```python\n((?s:.*?))^```", re.MULTILINE)
# The first page sets up the others' examples. That on families has a test of its own, which checks the results too.
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if page.name not in ("index.md", "families.md")]

pytestmark = pytest.mark.filterwarnings("ignore::twoway_jax.TwowayWarning")


def examples(page):
    return [code for skipped, code in EXAMPLE.findall(page.read_text(encoding="utf-8")) if not skipped]


def run(*pages):
    names = {}
    for page in pages:
        for code in examples(page):
            exec(compile(code, page.name, "exec"), names)
    return names


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(ROOT / "docs" / "index.md", page)


def test_the_readme_prints_what_its_example_gives(tmp_path, monkeypatch, as_users):
    monkeypatch.chdir(tmp_path)
    fit = run(ROOT / "README.md")["fit"]
    rows = re.findall(r"^\| (average partial effect of )?`(.+)` \| (\S+ \(\S+\)) \| (\S+ \(\S+\)) \|$", README, re.M)
    assert len(rows) == 4
    for is_effect, term, *printed in rows:
        found = [(one.ape() if is_effect else one.tidy()).loc[term] for one in (fit.uncorrected, fit)]
        assert printed == [f"{line['Estimate']:.3f} ({line['Std. Error']:.3f})" for line in found]


def test_the_readmes_headline_figures_are_on_the_evidence_page():
    def figures(text):
        return set(re.findall(r"\d+\.\d+", text))

    headlines = figures(README.partition("## Headline figures")[2].partition("\n## ")[0])
    assert headlines and headlines <= figures((ROOT / "docs" / "evidence.md").read_text(encoding="utf-8"))


def test_the_page_of_what_works_with_what_is_the_table():
    assert (ROOT / "docs" / "compatibility.md").read_text(encoding="utf-8").endswith(as_markdown()), (
        "make compatibility"
    )


def test_each_folder_says_its_job():
    folders = {file.parent for file in (ROOT / "twoway_jax").rglob("*.py")}
    assert [folder.name for folder in folders if not (folder / "__init__.py").read_text().startswith('"""')] == []
