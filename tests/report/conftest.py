import shutil
from types import SimpleNamespace

import pytest

FLAGS = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


@pytest.fixture(scope="module")
def browse(tmp_path_factory):
    """Open a copy of a page, alone in a folder, in headless Chromium; `faults` lists what must not happen."""
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if chromium is None:
        pytest.skip("no Chromium on PATH")

    def open_page(path):
        url = shutil.copy(path, tmp_path_factory.mktemp("alone") / "report.html").as_uri()
        page, faults = browser.new_page(offline=True, viewport={"width": 1000, "height": 900}), []
        page.set_default_timeout(120_000)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda sent: sent.url.startswith((url, "data:")) or faults.append(sent.url))
        page.goto(url)
        page.wait_for_selector(".viewer.ready")
        return SimpleNamespace(page=page, faults=faults)

    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=FLAGS.split())
        yield open_page
        browser.close()
