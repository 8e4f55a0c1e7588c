import html
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxgrad as jg
from jaxgrad.plot import graduation as plots
from jaxgrad.report import write_report
from tests.graduation.experiences import AGES, EXPOSURE, central, makeham, standard_table

LABEL = "<b>A & B</b> =1+1 $x^$ {{ 7 * 7 }}"
# A page around the report that writes down what the browser made of it.
PROBE = """<iframe src="report.html" width="%d" onload="const d = this.contentDocument; document.title = [
d.querySelector('h1').children.length, [...d.images].filter(i => i.naturalWidth > 0).length,
d.documentElement.scrollWidth <= d.documentElement.clientWidth, d.querySelectorAll('#table tbody tr').length,
this.contentWindow.performance.getEntriesByType('resource').length, d.querySelector('h1').textContent].join('|')">"""


@pytest.fixture(scope="module")
def graduation():
    table = standard_table()
    table = jg.StandardTable(table.ages, table.q, LABEL)
    return jg.graduate(central(), [jg.GM(0, 2), jg.GM(1, 2)], standard=table, ages=range(45, 100))


@pytest.fixture(scope="module")
def page(graduation, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(graduation, path, label=LABEL, sources={LABEL: LABEL})
    return path


def test_the_report_holds_everything_and_needs_nothing(graduation, page):
    text = page.read_text(encoding="utf-8")
    assert not re.search(r"https?:|<script|<b>|@import|url\(", text)
    assert all(link.startswith(("#", "data:")) for link in re.findall(r'(?:src|href)="([^"]*)"', text))
    shown = html.unescape(text).replace("\N{MINUS SIGN}", "-")
    figures = [f"{q:.6f}" for q in graduation.table.q] + [f"{x:#.10g}" for x in graduation.fit.estimates.values()]
    words = [graduation.reason, graduation.formula, *graduation.warnings, *graduation.candidates.index, LABEL]
    meanings = [outcome.meaning[1:] for outcome in graduation.tests.values()]
    assert [part for part in figures + words + meanings if part not in shown] == []


@pytest.mark.parametrize("width", [1100, 400])
def test_the_report_in_a_browser(page, tmp_path, width):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium on the PATH")
    probe = page.with_name(f"probe{width}.html")
    probe.write_text(PROBE % width + "</iframe>")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}", probe.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert html.unescape(re.search("<title>(.*)</title>", dom)[1]) == f"0|5|true|55|0|{LABEL}"


def test_the_plots_show_the_data(graduation):
    data, fit, table = central(), graduation.fit, standard_table()
    crude, graduated = data.count / EXPOSURE, fit.model.hazard(AGES + 0.5)

    def lines(plot, *args, **options):
        ax = Figure().subplots()
        assert plot(*args, ax=ax, **options) is ax
        return [line.get_xydata() for line in ax.lines]

    assert_allclose(lines(plots.crude_rates, data)[0], np.c_[AGES + 0.5, crude])
    assert_allclose(lines(plots.graduated_rates, fit)[1], np.c_[AGES + 0.5, graduated])
    assert_allclose(lines(plots.graduated_rates, fit, relative=True)[0][:, 1], crude / graduated)
    assert_allclose(lines(plots.against_standard, data, table)[0], np.c_[table.rates(AGES), -np.expm1(-crude)])
    assert_allclose(lines(plots.against_standard, data, table, scale="hazard")[0][:, 1], crude)
    z = np.vstack(lines(plots.deviations, fit)[1:])
    assert_allclose(z[np.argsort(z[:, 0]), 1], (crude - graduated) * np.sqrt(EXPOSURE / graduated))
    comparison = jg.compare_experiences(fit, jg.GM(1, 2, [0.002], [-4, 5]))
    assert_allclose(lines(plots.experience_ratio, comparison)[1][:, 1], graduated / makeham(AGES + 0.5))
