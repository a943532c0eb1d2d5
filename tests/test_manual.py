"""The code in the README, the manual and the quick examples runs."""

import os
import re
import runpy
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

from skdirichlet._core.base import BayesianEstimator

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
matplotlib.use("Agg")


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def run_example(name, *arguments, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return capsys.readouterr().out


WITH_CODE = pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda p: p.name)


def run_page(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    namespace = {}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), namespace)
    pyplot.close("all")


@WITH_CODE
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_page_runs_from_top_to_bottom_on_short_chains(page, tmp_path, monkeypatch):
    run, short = BayesianEstimator._run, {"n_draws": 100, "n_warmup": 50, "n_chains": 2}
    monkeypatch.setattr(BayesianEstimator, "_run", lambda self: replace(run(self), **short))
    run_page(page, tmp_path, monkeypatch)


@WITH_CODE
@pytest.mark.slow
@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
def test_a_pages_fits_converge(page, tmp_path, monkeypatch):
    run_page(page, tmp_path, monkeypatch)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_links_only_to_files_that_exist(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_quickstart_reports_its_three_findings(monkeypatch, capsys):
    printed = run_example("quickstart.py", monkeypatch=monkeypatch, capsys=capsys)
    with_districts, without = map(float, re.findall(r"AUC (\S+)", printed))
    assert with_districts > without
    assert "against normal effects is very strong" in printed
    assert re.search(r"fall into [2-9] kinds", printed)


@pytest.mark.slow
def test_the_schools_example_describes_its_clusters(tmp_path, monkeypatch, capsys):
    picture = tmp_path / "schools.png"
    printed = run_example("cluster_schools.py", picture, monkeypatch=monkeypatch, capsys=capsys)
    assert "mean_lower" in printed and "alone" in printed and picture.stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_provider_report_lists_flags_and_saves_its_files(tmp_path, monkeypatch, capsys):
    printed = run_example("provider_report.py", tmp_path, monkeypatch=monkeypatch, capsys=capsys)
    assert "| high |" in printed and "| low |" in printed
    assert all((tmp_path / name).exists() for name in re.findall(r"\]\((.+?)\)", printed))


@pytest.mark.slow
def test_the_readme_picture_is_drawn(tmp_path, monkeypatch, capsys):
    run_example("draw_effects.py", tmp_path / "effects.png", monkeypatch=monkeypatch, capsys=capsys)
    assert (tmp_path / "effects.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_gallery_is_drawn(tmp_path, monkeypatch, capsys):
    run_example("plot_gallery.py", tmp_path / "gallery.png", monkeypatch=monkeypatch, capsys=capsys)
    assert (tmp_path / "gallery.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_dask_example_gets_one_answer_in_both_places():
    script = [sys.executable, ROOT / "examples" / "dask_cluster.py"]
    checkout = os.environ | {"PYTHONPATH": str(ROOT)}  # whose kernels are compiled already
    printed = subprocess.run(
        script, capture_output=True, text=True, check=True, env=checkout
    ).stdout
    on_the_cluster, here = re.findall(r"evidence is (\S+)", printed)
    assert on_the_cluster == here


def test_a_paper_script_says_which_table_it_lacks(monkeypatch, capsys):
    monkeypatch.delenv("SKDIRICHLET_REFERENCE_DATA", raising=False)
    printed = run_example("papers/basu_chib.py", monkeypatch=monkeypatch, capsys=capsys)
    assert "needs nodal.csv" in printed and "R package DPpackage" in printed
