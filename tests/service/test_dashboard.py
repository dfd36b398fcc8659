from selenium import webdriver
from selenium.webdriver.common.by import By

import geonorm_dask as gn
from tests.support.campaigns import add_frame, write_recipe
from tests.support.processes import tool, wait_until


def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = tool("chromium")
    # No name but loopback's resolves, so the browser calls nobody else.
    for flag in (
        "--headless=new",
        "--no-sandbox",
        "--disable-dev-shm-usage",
        "--window-size=1200,900",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ):
        options.add_argument(flag)
    return webdriver.Chrome(options, webdriver.ChromeService(tool("chromedriver")))


def test_the_page_in_a_browser(tmp_path, cluster, on_cluster):
    add_frame(tmp_path, "map")
    gn.save(gn.simulate(reduction=6, bands=["B09"]), tmp_path / "in/disk.nc")
    (tmp_path / "in/<b id=bold>x.tif").write_bytes(b"II*\0")
    with on_cluster(), browser() as driver:
        gn.run_campaign(write_recipe(tmp_path))
        assert cluster.dashboard_link.startswith("http://127.0.0.1:")
        driver.get(cluster.dashboard_link)
        driver.find_element(By.LINK_TEXT, "Geonorm").click()
        wait_until(lambda: driver.title == "geonorm", 30)
        # In one step, because the page reloads itself.
        text, width, dots, bold = driver.execute_script(
            "const all = (name) => [...document.querySelectorAll(name)];"
            "const counts = [all('circle').length, all('#bold').length];"
            "return [document.body.innerText, all('img').at(-1).naturalWidth, ...counts]"
        )
        driver.save_screenshot(tmp_path / "page.png")
    for words in ("3 frames: 2 done, 1 failed", "frames a minute", "<b id=bold>x", "residual"):
        assert words in text
    assert (width > 0, dots > 0, bold) == (True, True, 0)


def test_each_stage_has_a_span_and_readable_tasks(tmp_path, cluster, on_cluster):
    gn.save(gn.simulate(reduction=6, bands=["B09"], faults="stripes,cloud"), tmp_path / "in/disk.nc")
    with on_cluster():
        assert not gn.run_campaign(write_recipe(tmp_path, spread=True)).failed
    spans = {name for path in cluster.scheduler.extensions["spans"].spans_search_by_name for name in path}
    assert {"geonorm destripe", "geonorm navigate", "geonorm write"} <= spans
    assert {"open", "survey", "destripe", "warp"} <= {name.split("-")[0] for name in cluster.scheduler.task_prefixes}
