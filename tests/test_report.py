import base64
import io
import json
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from dpqr_torch import InputError, PrivateQuantileRegressor
from dpqr_torch.cli import main

pytestmark = pytest.mark.usefixtures("in_empty_folder")

NAMES = ["<script>alert(1)</script>", "=1+1", r"$\frac{$ 年齢", "copy", "noise"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(Path(path).read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self.texts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def fitted(**settings):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(12_000, 5)), columns=NAMES).assign(copy=7.0)
    y = x @ [1, -2, 3, 0, 0] + rng.normal(size=12_000)
    return PrivateQuantileRegressor(random_state=0, **settings).fit(x, y, ["<b>north</b>"] * 12_000)


@pytest.fixture(scope="module")
def fit():
    return fitted(quantile=[0.75, 0.5], epsilon=2, inference="all", contrasts={"gap": {0: 1, 1: -1}})


def test_the_page_stands_alone_and_names_stay_text(fit):
    fit.save("result.json")
    assert main(["report", "result.json", "--csv", "table.csv"]) == 0
    page = Page("report.html")
    assert not {"script", "b", "link"} & page.tags
    assert all(text in page.text for text in (*NAMES, "<b>north</b>", "7.39 times as likely", "Not secure"))
    assert f"No interval: {fit.unavailable_[0.5, 'copy']}" in page.text
    assert f"{fit.conf_int(True).loc[(0.5, NAMES[2]), 'upper']:.4g}" in page.text
    assert all(release.purpose in page.text for release in fit.privacy_.releases)
    assert len(page.links) == 2
    for link in page.links:
        drawn = ElementTree.fromstring(base64.b64decode(link.removeprefix("data:image/svg+xml;base64,")))
        assert set(NAMES) <= set(drawn.itertext())

    table = pd.read_csv("table.csv").set_index(["quantile", "term"])
    row, band = table.loc[0.75, "'=1+1"], fit.conf_int(simultaneous=True).loc[0.75, "=1+1"]
    assert (row["coefficient"], row["band_lower"]) == pytest.approx((fit.coef_[0, 1], band["lower"]))
    assert table.loc[(0.5, "gap"), "estimate"] == pytest.approx(3, abs=0.2)


def test_the_plots_draw_the_intervals_of_conf_int(fit):
    (axes,) = fit.plot_intervals(["=1+1"]).axes
    drawn = [lines.get_segments()[0][:, 0] for lines in axes.collections]
    rows = [fit.conf_int(band).loc[level, "=1+1"] for level in (0.5, 0.75) for band in (True, False)]
    np.testing.assert_allclose(drawn, [row[["lower", "upper"]] for row in rows])
    figure = fit.plot_quantiles(["=1+1"])
    np.testing.assert_allclose(figure.axes[0].lines[1].get_xydata(), np.c_[[0.5, 0.75], fit.coef_[::-1, 1]])
    figure.savefig(io.BytesIO(), format="png")
    with pytest.raises(InputError, match="'age' is neither"):
        fit.plot_intervals(["age"])


@pytest.mark.parametrize(
    ("settings", "said"),
    [({}, "This fit has no intervals"), ({"max_nonzero": 0}, "uses 0 of 5"), ({"epsilon": np.inf}, "Not private")],
)
def test_a_fit_without_intervals_has_a_page(settings, said):
    fitted(**settings).report("page.html")
    page = Page("page.html")
    assert said in page.text
    assert ("differentially private" in page.text) == ("epsilon" not in settings)


def test_a_result_cannot_point_at_a_schema_file(fit, capsys):
    fit.save("result.json")
    fields = json.loads(Path("result.json").read_text())
    Path("result.json").write_text(json.dumps({**fields, "settings": {**fields["settings"], "schema": "s.toml"}}))
    assert main(["report", "result.json"]) == 2
    assert "damaged" in capsys.readouterr().err
