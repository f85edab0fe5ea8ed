import http.client
import json
import signal
import subprocess
import sys
import time
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import CHROMIUM_FLAGS, SIR, chromium, sir, sir_by_scipy, write

import coinfect_jax as cj
from coinfect_jax.explorer.results import Explorer
from coinfect_jax.explorer.thresholds import Thresholds

HOSTILE = "<img src=x onerror=alert(1)>"
MODEL = SIR.replace('"sir"', f'"{HOSTILE}"').replace(
    "beta = 0.5", f'beta = {{ value = 0.5, description = "{HOSTILE}" }}'
)
# A job in the background inherits a Ctrl-C that is ignored.
COMMAND = (
    "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    "from coinfect_jax.cli.main import main; main()"
)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """The model's file and the port. Ctrl-C must then end the command without a word."""
    path = write(tmp_path_factory.mktemp("explore") / "sir.toml", MODEL)
    process = subprocess.Popen(
        [sys.executable, "-c", COMMAND, "explore", path, "--no-browser"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        address = process.stdout.readline()
        assert address.startswith("http://127.0.0.1:")
        yield path, int(address.strip().rstrip("/").rpartition(":")[2])
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=30) == ("", "") and process.returncode == 0
    finally:
        process.kill()


def test_it_answers_only_its_own_page_and_serves_no_files(served, coinfect):
    path, port = served

    def status(method, url, body=None, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
        connection.request(method, url, body, {k.replace("_", "-"): v for k, v in headers.items()})
        return connection.getresponse().status

    body, kind = json.dumps({"positions": {}}), "application/json"
    assert status("GET", "/") == status("POST", "/results", body, Content_Type=kind) == 200
    assert status("GET", "/layout", Host=f"other.invalid:{port}") == 403
    assert status("POST", "/results", body, Content_Type=kind, Origin="http://other.invalid") == 403
    assert status("POST", "/results", body, Content_Type="text/plain") == 403
    assert status("POST", "/results", "[]", Content_Type=kind) == 400
    assert {status("GET", url) for url in ("/sir.toml", "/../server.py", str(path))} == {404}
    second = coinfect("explore", path, "--no-browser", "--port", port)
    assert second.status == 2 and f"Port {port} is in use" in second.err


def test_a_browser_follows_the_slider_and_the_file(served):
    from playwright.sync_api import expect, sync_playwright

    path, port = served
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium(), args=CHROMIUM_FLAGS)
        page, problems = browser.new_page(), []
        page.on("pageerror", problems.append)
        page.on("request", lambda r: f"127.0.0.1:{port}" in r.url or problems.append(r.url))
        page.goto(f"http://127.0.0.1:{port}/")
        r0 = page.locator("#numbers dd").first
        expect(r0).to_have_text("2.5")
        expect(page.locator("h1")).to_have_text(HOSTILE)
        assert page.locator("img").count() == 0

        page.click("#pin")
        page.locator("[type=range][name=beta]").fill("0.73")
        expect(r0).to_have_text(f"{float(cj.r0(sir().set(beta=0.73))):.6g}")
        expect(page.locator("dd.pinned")).to_have_text("pinned: 2.5")
        assert tomllib.loads(page.inner_text("#table")) == {"set": {"beta": 0.73}}
        for line, beta in (("now", 0.73), ("pinned", 0.5)):
            drawn = page.evaluate(f"[...sources.get('curves 0').data.{line}]")
            np.testing.assert_allclose(
                drawn, sir_by_scipy(np.linspace(0, 365, 201), beta)[:, 1], atol=1e-3
            )
        page.check("#log")
        page.wait_for_function("() => views[0]?.roots[0]?.model.y_scale.type === 'LogScale'")

        write(path, MODEL.replace('"1 / 5"', "0.1"))
        expect(r0).to_have_text("7.3")  # the slider stays where it was put
        write(path, MODEL.replace("I -> R: gamma", "I -> R: gama"))
        expect(page.locator("#file-error")).to_contain_text('Did you mean "gamma"')
        page.click("#reset")
        expect(r0).to_have_text("5")
        write(path, MODEL + 'runaway = "-> R: R * R"\n')
        expect(page.locator("#errors")).to_contain_text("The solve failed")
        expect(page.locator("#file-error")).to_be_empty()
        page.set_viewport_size({"width": 375, "height": 667})
        assert page.locator("main").bounding_box()["height"] > 400
        assert not problems


def test_a_study_gets_its_outcomes_and_likelihood():
    cases = pd.DataFrame({"day": [10, 20, 30], "cases": [150, 2000, 3000]})
    series = {"file": cases, "time": "day", "value": "cases", "kind": "prevalence", "mean": "I"}
    study = cj.build_study(
        model=sir(parameters={"beta": {"times": [0], "values": [0.5]}}),
        until=30,
        estimate={"spread": "lognormal(100, 1)"},
        observe={"cases": series | {"noise": "normal(spread)"}},
        outcomes={"ill": {"value": "total(infection)", "description": "all cases"}},
    )
    found = Explorer(study, study.model).results({"beta": 1.2, "spread": 300}, thorough=False)
    solved = sir_by_scipy([10, 20, 30], 0.6)
    assert found.numbers["all cases"] == pytest.approx(solved[-1, 3], rel=1e-5)
    expected = -stats.norm.logpdf(cases["cases"], solved[:, 1], 300).sum()
    assert found.numbers["negative log-likelihood"] == pytest.approx(expected, rel=1e-5)
    fitted = Explorer(study, study.model_at({"spread": 250.0})).results({}, thorough=False)
    assert tomllib.loads(fitted.table) == {"set": {"spread": 250}}
    again = study.model.set(tomllib.loads(found.table)["set"])
    assert found.numbers["R0"] == pytest.approx(3) == cj.r0(again)
    assert (
        "negative" in Explorer(study, study.model).results({"gamma": -1}, thorough=False).errors[0]
    )


def test_numbers_on_the_move_are_those_of_analyse():
    model = cj.load("kaushik2025")
    thresholds, moved = Thresholds(model), model.set(beta0=2.3e-6, beta1=6e-6)
    thresholds.at_rest(model)
    deadline = time.monotonic() + 200
    while np.isnan((found := thresholds.moving(moved))["invasion number of tb"]):
        assert time.monotonic() < deadline, "the background compilation never ended"
        time.sleep(0.5)
    analysis = cj.analyse(moved)
    expected = [analysis.r0, *analysis.r0_by_disease.values(), *analysis.invasion.values()]
    assert list(found.values()) == pytest.approx(expected, rel=1e-8)
