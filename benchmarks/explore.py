"""From a slider's move to the frame that shows its results, in headless Chromium.

The peer is the least that a SciPy script would do for the same move: one solve, and nothing else.
Usage: explore.py [SCREENSHOT.png]
"""

import shutil
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
from playwright.sync_api import sync_playwright
from scipy.integrate import solve_ivp

import coinfect_jax as cj

ROOT = Path(__file__).parents[1]
SUBJECTS = {
    "tb_covid, 18 compartments": ["tb_covid"],
    "its study, with 328 rows of data": [
        ROOT / "experiments/indonesia/study.toml",
        "--data",
        ROOT / "data",
    ],
}
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
MOVE = """async (value) => {
  const slider = document.querySelector("[type=range][name=gamma]"), began = performance.now();
  const drawn = new Promise((done) => new MutationObserver(done).observe(numbers, { childList: true }));
  slider.value = value;
  slider.dispatchEvent(new Event("input"));
  await drawn;
  await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
  return [performance.now() - began, numbers.innerText.includes("…")];
}"""


def latencies(arguments: list[str | Path], screenshot: str | None) -> list[float]:
    command = [sys.executable, "-m", "coinfect_jax", "explore", *arguments, "--no-browser"]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server,
        sync_playwright() as playwright,
    ):
        try:
            browser = playwright.chromium.launch(
                executable_path=shutil.which("chromium"), args=FLAGS
            )
            page = browser.new_page(viewport={"width": 1280, "height": 720})
            page.goto(server.stdout.readline().strip())
            page.wait_for_selector("#numbers dd", timeout=120_000)
            page.click("#pin")
            while page.evaluate(MOVE, 0.17)[1]:  # until the invasion numbers keep up too
                time.sleep(3)
            times = [page.evaluate(MOVE, gamma)[0] for gamma in np.linspace(0.17, 0.135, 60)]
            if screenshot:
                page.screenshot(path=screenshot)
            return times
        finally:
            server.terminate()


def by_scipy() -> float:
    model = cj.load("tb_covid")
    field, start = jax.jit(lambda t, y: model.vector_field(t, y)), np.asarray(model.initial_state())
    field(0.0, start)
    began = time.perf_counter()
    solve_ivp(lambda t, y: np.asarray(field(float(t), y)), (0, 365), start, rtol=1e-8, atol=1e-6)
    return 1000 * (time.perf_counter() - began)


if __name__ == "__main__":
    for number, (label, arguments) in enumerate(SUBJECTS.items()):
        times = latencies(arguments, sys.argv[1] if sys.argv[1:] and not number else None)
        print(
            f"{label}: median {np.median(times):.0f} ms, 95% within {np.quantile(times, 0.95):.0f} ms"
        )
    print(f"SciPy, one solve of tb_covid: {by_scipy():.0f} ms")
