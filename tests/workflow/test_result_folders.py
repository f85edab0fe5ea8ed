"""A folder holds the results of one study, written by one run at a time."""

import contextlib
import errno
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from matplotlib.figure import Figure
from support import ROOT, write

import coinfect_jax as cj
from coinfect_jax.support import locking
from coinfect_jax.sweeps import running

pytestmark = pytest.mark.filterwarnings("ignore:This is the Laplace")

MODEL = """
[compartments]
X = 1
[parameters]
level = 100
other = 1
[flows]
arrival = "-> X: level * other"
"""
STUDY = """
model = "model.toml"
until = 6
[estimate]
level = "lognormal(100, 1)"
[observe.seen]
file = "rows.csv"
time = "day"
value = "count"
mean = "arrival"
noise = "poisson"
[fit]
starts = 1
"""
ROWS = "day,count\n1,90\n2,110\n3,95\n4,105\n5,99\n6,101\n"
OUTCOMES = '[outcomes]\nlast = "final(X)"\n'
BARE = 'model = "model.toml"\nuntil = 6\n'
HOLDER = """
import sys
from coinfect_jax.support.locking import locked
with locked(sys.argv[1]):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def study(tmp_path):
    write(tmp_path / "model.toml", MODEL)
    write(tmp_path / "rows.csv", ROWS)
    return write(tmp_path / "study.toml", STUDY)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr(locking, "_PATIENCE", 0.01)


def names(folder):
    return {path.name for path in folder.iterdir()}


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@contextlib.contextmanager
def held_by_another_process(folder, prelude=""):
    """It ends as by `kill -9`."""
    command = [sys.executable, "-c", prelude + HOLDER, folder]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline().strip() == b"held"
            yield
        finally:
            process.kill()


def test_every_command_is_refused_while_another_runs_and_none_once_it_is_killed(
    study, out, coinfect
):
    more = '[backtest]\norigins = 1\nhorizon = 1\n[control]\ncontrols = { other = [0, 1] }\ncost = "X"\n'
    write(study, STUDY + OUTCOMES + more)
    fit = cj.fit(cj.load_study(study), evaluate=True)
    with held_by_another_process(out):
        for command in ("fit", "profile", "sample", "backtest", "sweep", "control", "run"):
            done = coinfect(command, study, "--out", out)
            assert done.status == 2 and "another run is writing" in done.err, command
        for function in (cj.sample, cj.backtest, cj.sweep_study, cj.control, cj.run):
            with pytest.raises(cj.InputError, match="another run is writing"):
                function(fit.study, out=out)
        for result in (fit, cj.Report("Mine")):
            with pytest.raises(cj.InputError, match="another run is writing"):
                result.save(out)
        assert names(out) == {locking.LOCK_FILE}
    assert coinfect("fit", study, "--out", out).status == 0
    assert names(out) == {"fit.json", "fitted.csv"}


def test_a_restart_from_another_thread_cannot_take_over_a_running_sweep(study, out, monkeypatch):
    first = cj.load_study(write(study, BARE + OUTCOMES))
    second = cj.load_study(study, set={"level": 5})
    fill = running._fill  # noqa: SLF001

    def fill_after_an_intruder(*arguments):
        with ThreadPoolExecutor(1) as pool:
            intruder = pool.submit(cj.sweep_study, second, out / ".." / "out", restart=True)
        assert "another run is writing" in str(intruder.exception())
        fill(*arguments)

    monkeypatch.setattr(running, "_fill", fill_after_an_intruder)
    cj.sweep_study(first, out)
    assert cj.load_sweep(out).data["last"].values == pytest.approx(601)


def test_a_disk_without_locks_gets_a_marker_that_a_dead_process_does_not_hold(out, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    def enter():
        with locking.locked(out):
            return names(out)

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_locks)
    with locking.locked(out), ThreadPoolExecutor(1) as pool:
        assert "If it was killed on another machine" in str(pool.submit(enter).exception())
    assert not out.exists()
    prelude = (
        "import errno, fcntl\ndef flock(*_): raise OSError(errno.ENOLCK, '')\nfcntl.flock = flock"
    )
    with held_by_another_process(out, prelude), pytest.raises(cj.InputError, match="another run"):
        enter()
    monkeypatch.setattr(locking, "_PATIENCE", 1.0)
    assert enter() == {f"{locking.LOCK_FILE}-marker"}


def test_a_new_posterior_leaves_no_old_forecast_but_the_users_own(study, out, coinfect):
    sample = ("sample", study, "--out", out, "--method", "laplace", "--draws", 20)
    assert coinfect(*sample, "--forecast", 2, "--band", "X").status == 0
    assert {"forecast.csv", "bands.csv"} < names(out)
    edit(study, "lognormal(100, 1)", "lognormal(50, 1)")
    with pytest.warns(cj.CoinfectWarning, match="differ in the priors"):
        cj.load_posterior(out, cj.load_study(study))
    assert coinfect(*sample).status == 0
    assert names(out) == {"posterior.json", "posterior.nc"}
    write(out / "forecast.csv", "day,rain\n1,3\n")
    assert coinfect(*sample).status == 0
    assert (out / "forecast.csv").read_text() == "day,rain\n1,3\n"


def test_other_results_stay_until_the_study_changes_and_are_then_moved(study, out, coinfect):
    write(study, STUDY + OUTCOMES + "[sweep]\nruns = 8\nvary = { other = [0.5, 1] }\n")
    write(out / "control.json", '{"format": "mine"}')
    assert coinfect("sweep", study, "--out", out).status == 0
    runs = cj.load_sweep(out).data["last"].values
    write(study, STUDY)
    assert "Warning" not in coinfect("fit", study, "--out", out, "--seed", 3).err
    assert "sweep.zarr" in names(out)
    edit(study.parent / "rows.csv", "6,101", "6,102")
    assert "They have been moved" in coinfect("fit", study, "--out", out).err
    assert names(out) == {"fit.json", "fitted.csv", "control.json", "superseded"}
    assert (cj.load_sweep(out / "superseded/1").data["last"].values == runs).all()


def test_a_report_stands_for_its_whole_folder(study, out):
    scenario = "[scenarios.half]\nscale = { level = 0.5 }\n"
    cj.run(cj.load_study(write(study, BARE + OUTCOMES + scenario)), out)
    before = names(out / "figures")
    write(out / "figures/mine.svg", "<svg/>")
    with pytest.warns(cj.CoinfectWarning, match=r"sweep\.json.*moved"):
        page = cj.run(cj.load_study(write(study, BARE)), out).report.read_text(encoding="utf-8")
    after = names(out / "figures") - {"mine.svg"}
    assert after < before and all(name.split(".")[0] + ".svg" in page for name in after)
    assert names(out) == {"report.html", "figures", "superseded"}
    assert (out / "figures/mine.svg").exists()


def test_a_figure_that_the_user_has_retouched_is_theirs(out):
    report = cj.Report("First")
    figure = Figure()
    figure.subplots().plot([0, 1])
    report.figure("Line", figure, {"x": [0, 1]})
    report.table("Numbers", {"x": [1]})
    report.save(out)
    write(out / "figures/line.svg", "<svg>retouched</svg>")
    cj.Report("Second").save(out)
    assert names(out) == {"report.html", "figures"} and names(out / "figures") == {"line.svg"}


def test_an_early_reports_figures_are_known_by_their_captions(out):
    caption = "<figcaption>Cases. Saved as figures/cases.svg, .pdf and .csv.</figcaption>"
    write(out / "report.html", caption)
    for name in ("cases.svg", "cases.pdf", "cases.csv", "mine.svg"):
        write(out / "figures" / name, "a figure")
    cj.Report("New").save(out)
    assert names(out / "figures") == {"mine.svg"}


def test_a_sound_fit_removes_the_failed_try(study, out):
    fit = cj.fit(cj.load_study(study))
    fit.save(out / "not-converged")
    fit.save(out)
    assert names(out) == {"fit.json", "fitted.csv"}


def test_an_early_versions_results_stay_with_a_warning(study, out):
    shutil.copytree(ROOT / "tests/stored/format-1", out)
    before = names(out)
    with pytest.warns(cj.CoinfectWarning, match=r'"posterior.json" and "sweep.json", from an earl'):
        cj.fit(cj.load_study(study)).save(out)
    assert names(out) == before


@pytest.mark.parametrize(
    ("file", "old", "new", "changed"),
    [
        ("study.toml", "lognormal(100, 1)", "lognormal(100, 0.01)", "priors"),
        ("study.toml", 'mean = "arrival"', 'mean = "arrival / 2"', "data"),
        ("rows.csv", "3,95", "3,96", "data"),
        ("model.toml", "other = 1", "other = 2", "model"),
        ("model.toml", "level * other", "level / other", "model"),
        ("model.toml", "level = 100", "level = 80", None),
        ("model.toml", "other = 1", 'other = { value = 1, description = "a factor" }', None),
        ("study.toml", "starts = 1", "starts = 2\n" + OUTCOMES, None),
    ],
)
def test_a_fit_loaded_with_a_changed_study_says_what_changed(study, out, file, old, new, changed):
    cj.fit(cj.load_study(study), evaluate=True).save(out)
    edit(study.parent / file, old, new)
    if changed:
        with pytest.warns(cj.CoinfectWarning, match=f"differ in the {changed}, so"):
            cj.load_fit(out, cj.load_study(study))
    else:
        assert cj.load_fit(out, cj.load_study(study)).estimates["level"] == pytest.approx(100)
