"""Every example, and every Python block of the docs, runs as a user would run it."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pmcore

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The pages that lean most on PyMC and ArviZ themselves.
OWN_MODELS = ("ability", "composing", "tutorial", "workflow")
LONG = pytest.mark.long
# What each script's output shows if it worked.
EXAMPLES = {
    "quickstart.py": "agrees with the full fit",
    "ml_benchmark.py": r"all tasks: 0\.9",
    "nominal_model.py": r"coreset_size +\d{4}\n(?s:.*)Slopes are (0\.[7-9]|1\.[0-2])",
    "short_benchmark.py": r"(?s)model: [01]\.\d+%.*random tasks: [23]\.",
    "assessment.py": r"(?s)converged +True.*at most [012]\.\d standard errors.*\n0 of 216",
    "compare_fits.py": "(?s)do not agree.*agrees with the full fit",
    "workflow.py": r"(?s)can be trusted.*differ by at most 0\.0",
    "composed_model.py": "can be trusted",
    "outcome.py": r"(?s)can be trusted.*g1 +(0\.9|1\.0)",
    "response_times.py": r"correlation +0\.[34]",
    "figures.py": "Wrote information.png",
    "reproduce_paper.py": "(?s)calibrated.*epsilon.*Exact",
}
BENCHMARKS = {
    "waiting.py": r"[\d.]+ s",
    "likelihood.py": r"e-1\d \|",
    "peers.py": r"plain PyMC \| [\d.]+ s",
    "releases.py": r"\| 0\.000 \|",
    "fits.py": r"\| 0\.0\d\d \|",
    "hierarchical.py": r"True \| 0\.[23]\d+ ±",
    "studies.py": r"mirt \| [\d.]+ s",
    "factors.py": r"pmcore \| [\d.]+ s .* 0\.0\d+ \|",
    "abilities.py": r"mode \| 500 .* converged",
    "storage.py": r"Dask, 2 workers \| [\d.]+ s",
    "statistics_of_fit.py": r"dif_table \| [\d.]+ ",
    "samplers.py": r"Uncalibrated .* \| 1 \|",
    "posterior.py": r"uncalibrated .* \| no \|",
}

# An expected warning is for the user to read; a deprecation is still an error.
pytestmark = pytest.mark.filterwarnings("ignore:All persons and items were kept")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture
def run(monkeypatch, capsys):
    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_no_script_is_left_out():
    assert {path.name for path in (ROOT / "examples").rglob("*.py")} == {
        *EXAMPLES,
        *BENCHMARKS,
        "harness.py",
    }


@pytest.mark.parametrize(
    "script", [pytest.param(name, marks=[LONG] * (k > 2)) for k, name in enumerate(EXAMPLES)]
)
def test_example(run, script):
    assert re.search(EXAMPLES[script], run(script))


@LONG(by_hand=True)
@pytest.mark.parametrize("script", BENCHMARKS)
def test_benchmark_runs(script):
    command = [sys.executable, ROOT / "examples" / "benchmarks" / script, "--quick"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert re.search(BENCHMARKS[script], done.stdout), done.stdout


@pytest.mark.parametrize(
    ("name", "model"),
    [("czmatura2019_math", "2pl"), ("czmatura2019_math", "3pl"), ("pisa2009_12countries", "2pl")],
)
@pytest.mark.long
def test_quickstart_on_real_exams(run, real_data, name, model):
    output = run("quickstart.py", real_data / f"{name}.csv.gz", "--model", model)
    assert float(re.search(r"rms_shift +(\S+)", output)[1]) < 0.1


def test_quickstart_names_bad_input(run, capsys):
    Path("exam.csv").write_text("q1,q2\n1,0\n0,9\n")
    with pytest.raises(SystemExit):
        run("quickstart.py", "exam.csv")
    assert "q2" in capsys.readouterr().err


def test_quickstart_takes_the_file_after_a_missing_code(run):
    answers = pmcore.simulate(400, 6, a=1.2, random_seed=0)["responses"].to_pandas()
    answers.iloc[0, 0] = 9
    answers.add_prefix("q").to_csv("exam.csv")
    assert "400 persons x 6 items" in run("quickstart.py", "--missing", "9", "exam.csv")


def test_ml_benchmark_on_swe_bench(run, real_data):
    output = run("ml_benchmark.py", real_data / "swebench_verified.csv.gz")
    assert int(re.search(r"(\d+) tasks are constant", output)[1]) >= 32
    assert re.search(r"all tasks: 0\.9", output)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.+)", page.read_text().lower())
    return {re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for file, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_sites_menu_lists_every_page():
    listed = re.findall(r"(?m): (\w+\.md)$", (ROOT / "mkdocs.yml").read_text())
    assert set(listed) == {"index.md", "licence.md", *(page.name for page in PAGES[1:])}


def test_the_site_shows_whole_tables_and_stops_at_an_error(tmp_path):
    with_outputs = runpy.run_path(str(ROOT / "docs" / "tools" / "outputs.py"))["with_outputs"]
    wide = "```python\nimport pandas as pd\nprint(pd.DataFrame([range(100, 160)]))\n```\n"
    assert "  ".join(map(str, range(100, 160))) in with_outputs(wide, tmp_path / "page.md")
    with pytest.raises(ZeroDivisionError):
        with_outputs(wide + "\n```python\n1 / 0\n```\n", tmp_path / "page.md")


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(p, marks=LONG(both_stacks=p.stem in OWN_MODELS)) for p in PAGES[1:])],
    ids=lambda page: page.name,
)
def test_page(page):
    names = {}
    for block in re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text()):
        exec(compile(block, page.name, "exec"), names)
