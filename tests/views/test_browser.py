"""The explorer in JupyterLab, driven by a real browser."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

import fluidlib as fl

ROOT = Path(__file__).parents[2]
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
REQUIRED = bool(os.environ.get("FLUIDLIB_REQUIRE_BROWSER"))
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


@contextmanager
def jupyterlab(folder):
    """Serve a copy of the project on loopback, as `make lab` does. Gives its address and token."""
    for name in ("notebooks", "docs"):
        shutil.copytree(ROOT / name, folder / "clone" / name)
    token = secrets.token_hex(16)
    places = ("JUPYTER_CONFIG_DIR", "JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR", "IPYTHONDIR")
    environment = os.environ | {name: str(folder / name) for name in places}
    command = [sys.executable, "-m", "jupyterlab", "--no-browser", "--ip=127.0.0.1"]
    command += ["--LabApp.news_url=None", "--LabApp.extension_manager=readonly"]
    command += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    command += ["--allow-root"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    with (folder / "lab.log").open("w") as log:
        server = subprocess.Popen(
            command,
            cwd=folder / "clone",
            env=environment | {"JUPYTER_TOKEN": token},
            stdout=log,
            stderr=log,
        )
        try:
            for _ in range(600):
                if "is running at" in (folder / "lab.log").read_text():
                    break
                time.sleep(0.1)
            else:
                pytest.fail("JupyterLab did not start:\n" + (folder / "lab.log").read_text())
            (info,) = (folder / "JUPYTER_RUNTIME_DIR").glob("jpserver-*.json")
            yield json.loads(info.read_text())["url"], token
        finally:
            server.terminate()
            server.wait(60)


def run_all(page, address, token, name):
    page.goto(f"{address}lab/tree/notebooks/{name}?reset&token={token}")
    page.get_by_text("| Idle").wait_for(timeout=90_000)
    page.get_by_role("menuitem", name="Run", exact=True).click()
    page.get_by_text("Run All Cells", exact=True).click()


@pytest.mark.skipif(not CHROMIUM and not REQUIRED, reason="there is no Chromium on PATH")
def test_explorer_in_jupyterlab(tmp_path):
    from playwright.sync_api import expect, sync_playwright

    if not REQUIRED:
        pytest.importorskip("jupyterlab")
    assert CHROMIUM, "FLUIDLIB_REQUIRE_BROWSER is set, but there is no Chromium on PATH"
    expect.set_options(timeout=60_000)
    with jupyterlab(tmp_path) as (address, token), sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
        page = browser.new_page(viewport={"width": 1500, "height": 2000})
        run_all(page, address, token, "11_explorer.ipynb")
        explorer = page.locator(".widget-vbox", has_text="alpha2").first
        slider = explorer.locator(".widget-slider", has_text="alpha2")
        picture = explorer.locator("img")
        expect(explorer).to_contain_text("E[Y]: 4.782")
        expect(page.locator(".widget-vbox", has_text="drain").first).to_contain_text("E[Y]")

        def drag_to(alpha2):
            slider.locator(".noUi-handle").hover()
            track = slider.locator(".noUi-base").bounding_box()
            page.mouse.down()
            x = track["x"] + track["width"] * (alpha2 - 8) / 32
            page.mouse.move(x, track["y"], steps=5)
            page.mouse.up()
            shown = float(slider.locator(".widget-readout").inner_text())
            assert abs(shown - alpha2) <= 1
            return fl.models.bandwidth_sharing(alpha2=shown)

        def expect_solution(model):
            law = fl.solve(model).y
            expect(explorer).to_contain_text(f"P(Y = 0): {law.prob_zero:.4f}")
            expect(explorer).to_contain_text(f"E[Y]: {law.mean():#.4g}")
            expect(picture).to_be_visible()

        before = picture.get_attribute("src")
        expect_solution(drag_to(16))
        expect(picture).not_to_have_attribute("src", before)

        drag_to(10)
        expect(explorer).to_contain_text("Y is unstable")
        expect(explorer).not_to_contain_text("E[Y]")
        expect(picture).to_be_hidden()

        expect_solution(drag_to(28))
        expect(explorer).not_to_contain_text("unstable")
        explorer.get_by_role("button", name="Lay a simulation over it").click()
        expect(explorer.get_by_role("status")).to_be_visible()
        expect(explorer).to_contain_text("simulated E[Y]")
        expect(explorer.get_by_text("Working")).to_be_hidden()
        expect(page.locator('[data-mime-type="application/vnd.jupyter.stderr"]')).to_have_count(0)
        page.get_by_role("link", name="The interface page").click()
        expect(page.get_by_role("tab", name="interface.md").first).to_be_visible()
        browser.close()
