"""The manual's code runs and prints what its pages show, and the quick examples run."""

import os
import re
import runpy
import subprocess
import sys
from dataclasses import replace

import matplotlib
import pytest

from skdirichlet._core.base import BayesianEstimator
from tests.pages import PAGES, ROOT, agree, examples, run

matplotlib.use("Agg")
WITH_CODE = pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda p: p.name)


def run_example(name, *arguments, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return capsys.readouterr().out


def check(shown, printed, warned):
    assert not warned
    assert agree(shown, printed), f"The page shows\n{shown}but the code prints\n{printed}"


@WITH_CODE
def test_a_page_runs_and_its_quick_fits_print_what_it_shows(page, tmp_path, monkeypatch):
    """The slower fits get short chains, and from then on a block need only run."""
    whole, shortened = BayesianEstimator._run, []

    def shorten(model):
        effects = getattr(model, "random_effects", "nested")
        if model.inference == "variational" or effects in ("normal", None):
            return whole(model)
        shortened.append(model)
        return replace(whole(model), n_draws=50, n_warmup=30, n_chains=2, is_auto=False)

    monkeypatch.setattr(BayesianEstimator, "_run", shorten)
    monkeypatch.chdir(tmp_path)
    for (_, shown), (printed, warned) in zip(examples(page), run(page), strict=True):
        assert bool(shown) == bool(printed), "Run python -m tests.pages"
        if not shortened:
            check(shown, printed, warned)


@WITH_CODE
@pytest.mark.slow
def test_a_page_prints_what_it_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for (_, shown), (printed, warned) in zip(examples(page), run(page), strict=True):
        check(shown, printed, warned)


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [
        ("urban   -1234.50 0.01 [12.]  7", True),
        ("urban -1234.6 0.0 [13.] 7", True),
        ("urban -1234.7 0.01 [12.] 7", False),
        ("urban 1234.5 0.01 [12.] 7", False),
        ("urban -1234.5 0.03 [12.] 7", False),
        ("urban -1234.5 0.01 [12.] 8", False),
        ("rural -1234.5 0.01 [12.] 7", False),
        ("urban -1234.5 nan [12.] 7", False),
        ("urban -1234.5 0.01 [12.]", False),
    ],
)
def test_only_a_last_decimal_may_differ(printed, agrees):
    assert agree("urban -1234.5 0.01 [12.] 7", printed) == agrees


def test_the_bibliography_has_the_works_that_the_pages_cite():
    name = r"[A-Z][\w'-]+"
    authors = rf"({name})(?:,\s{name})*(?:\sand\s(?:{name}|others))?"
    texts = {page.name: page.read_text(encoding="utf-8") for page in PAGES}
    listed = set(re.findall(rf"^- {authors} \((\d{{4}})\)", texts.pop("bibliography.md"), re.M))
    cited = re.findall(rf"{authors}\s\(?((?:19|20)\d\d)[);]", " ".join(texts.values()))
    assert {(author.removesuffix("'s"), year) for author, year in cited} == listed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_links_only_to_files_that_exist(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_quickstart_reports_its_three_findings(monkeypatch, capsys):
    printed = run_example("quickstart.py", monkeypatch=monkeypatch, capsys=capsys)
    without, with_districts = map(float, re.findall(r"AUC (\S+)", printed))
    assert with_districts > without
    assert 1.8 < float(re.findall(r"odds are (\S+)", printed)[0]) < 2.3
    assert "A, B, C, stays last about 10 days" in printed
    assert "D, E, F, stays last about 8 or 12 days" in printed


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
def test_the_ideas_are_drawn(tmp_path, monkeypatch, capsys):
    run_example("draw_effects.py", tmp_path, monkeypatch=monkeypatch, capsys=capsys)
    shown = re.findall(r"\(images/(.+?)\)", (ROOT / "docs/ideas.md").read_text(encoding="utf-8"))
    assert {path.name for path in tmp_path.iterdir() if path.stat().st_size > 10_000} == set(shown)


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
    on_the_cluster, here = re.findall(r"likelihood is (\S+)", printed)
    assert on_the_cluster == here


def test_a_paper_script_says_which_table_it_lacks(monkeypatch, capsys):
    monkeypatch.delenv("SKDIRICHLET_REFERENCE_DATA", raising=False)
    printed = run_example("papers/basu_chib.py", monkeypatch=monkeypatch, capsys=capsys)
    assert "needs nodal.csv" in printed and "R package DPpackage" in printed
