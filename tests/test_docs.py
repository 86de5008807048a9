"""Every Python snippet of the manual runs, and every link leads somewhere."""

import re
from pathlib import Path

import pytest

from dpqr_torch import load
from dpqr_torch.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPETS = {page.name: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL) for page in PAGES}


@pytest.mark.usefixtures("in_empty_folder")
@pytest.mark.parametrize("page", [name for name, snippets in SNIPPETS.items() if snippets])
def test_the_snippets_of_a_page_run_in_order(page):
    names = {}
    for snippet in SNIPPETS[page]:
        exec(compile(snippet, page, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings_that_exist(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.usefixtures("in_empty_folder")
def test_the_quick_start_gives_what_it_says():
    exec(SNIPPETS["quickstart.md"][0], {})
    (commands,) = re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / "quickstart.md").read_text(), re.DOTALL)
    for command in commands.splitlines():
        assert main(command.split()[1:]) == 0
    fit = load("result.json")
    assert fit.coef_[:, 0] == pytest.approx([1040, 3450], rel=0.35)
    assert Path("report.html").exists()
