"""Every Python snippet of the manual runs, and every link leads somewhere."""

import math
import re
import shlex
from pathlib import Path

import pytest

from dpqr_torch import load
from dpqr_torch.cli import main

ROOT = Path(__file__).parent.parent
QUICK_START = ROOT / "docs" / "quickstart.md"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPETS = {page.name: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL) for page in PAGES}


@pytest.mark.usefixtures("in_empty_folder")
@pytest.mark.parametrize("page", [name for name, snippets in SNIPPETS.items() if snippets and name != QUICK_START.name])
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
def test_the_quick_start_gives_what_it_says(capsys):
    for kind, block in re.findall(r"```(\w+)\n(.*?)```", QUICK_START.read_text(), re.DOTALL):
        if kind == "python":
            exec(block, {})
        elif kind == "toml":
            Path("schema.toml").write_text(block)
        else:
            for command in block.replace("\\\n", "").splitlines():
                _, verb, *flags = shlex.split(command)
                assert main([verb, *flags, *["--seed", "0"] * (verb == "fit")]) == 0
    assert capsys.readouterr().out.count("Ready to fit") == 3

    intervals = load("result.json").conf_int()
    for place, percent in {(0.5, "smoker=yes"): 22, (0.9, "smoker=yes"): 58, (0.5, "weekend=yes"): 0}.items():
        estimate, error = intervals.loc[place, ["estimate", "std_error"]]
        assert abs(estimate - math.log1p(percent / 100)) < 3.5 * error < 0.2
    page = Path("report.html").read_text(encoding="utf-8")
    assert re.search(r"Smoker: yes.*against no.*The median is \d\d", page)
    assert re.search(r"Smoker: yes.*It weighs more at the 90th percentile than at the median", page)
    assert re.search(r"Age in years.*as a curve.*From 60 to 85, the median is [345]\d% higher.*\n<img", page)
    assert Path("predictions.csv").read_text().startswith('"patient","quantile_0.5","quantile_0.9"')
