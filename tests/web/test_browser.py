"""The served pages, as a browser shows them."""

import re
from pathlib import Path

import pandas as pd
import pytest
from playwright.sync_api import expect

import coverlab as cl
from tests.browser import firefox, shown
from tests.helpers import COVERLAB, HOSTILE, study, until, write
from tests.web.rig import choose, cloud_grid, downloaded, position, served


@pytest.mark.slow
def test_a_running_study_is_followed_to_its_end_and_its_errors_shrink(catalogue, held, client, visit):
    def error():
        rows = shown(page, "results").query("method == 'held'")
        return max(float(re.search(r"\((.*)\)", text)[1]) for text in rows["coverage"])

    run = client.submit(held.path, block_size=20)
    held.await_stall(client)
    listed, page = visit("/"), visit("/study?name=small")
    expect(listed.locator(".state")).to_have_text("running")
    early = error()
    page.evaluate("window.isSamePage = true")
    held.release()
    run.wait()
    for each in (listed, page):
        expect(each.locator(".state")).to_have_text(run.status()["state"])
    expect(listed.locator("td.progress")).to_contain_text("400 of 400")
    expect(page.locator("#part-answer")).not_to_contain_text("Running")
    assert (error() < early, page.evaluate("window.isSamePage")) == (True, True)
    choose(page, "by.method", "sieve")
    assert "held" not in page.locator("#tables").inner_text()


@pytest.mark.slow
def test_refreshes_keep_the_focus_the_selection_and_the_order_of_a_table(catalogue, held, client, visit):
    write(
        "mine.py",
        Path("mine.py").read_text().replace("    return series", "    1 / int(series[0] < 1)\n    return series"),
    )
    run = client.submit(held.path, block_size=20)
    held.await_stall(client)
    listed, page = visit("/"), visit("/study?name=small")
    listed.get_by_role("link", name="small").focus()
    page.locator("#results th button", has_text="coverage").first.click()
    page.locator("pre.command").click()
    command = page.evaluate("getSelection().toString().trim()")
    assert command.startswith("coverlab replay small")
    before = shown(page, "results")
    client.submit(study(name="newer", seed=4), detach=True)
    expect(listed.locator("td.name")).to_have_text(["newer", "small"])
    held.release()
    run.wait()
    for each in (listed.locator("#study-small"), page):
        expect(each.locator(".state")).to_have_text("done")
    assert listed.evaluate("document.activeElement.textContent") == "small"
    assert page.evaluate("getSelection().toString().trim()") == command
    after = shown(page, "results")
    assert not after.equals(before)
    assert after["coverage"].str.split().str[0].astype(float).is_monotonic_increasing


@pytest.mark.slow
def test_a_killed_run_shows_as_interrupted_and_then_as_resumed(catalogue, held, client, on_cluster, processes, visit):
    process = processes.start(*COVERLAB, "run", held.path, "--block-size", "20")
    held.await_stall(client)
    page = visit("/study?name=small")
    expect(page.locator(".state")).to_have_text("running")
    processes.kill(process)
    searches = {word: visit(f"/?search={word}").locator("td.name").count() for word in ("running", "interrupted")}
    assert searches == {"running": 0, "interrupted": 1}
    expect(page.locator(".state")).to_have_text("interrupted")
    expect(page.locator("#answer")).to_contain_text("The study's state is interrupted")
    held.release()
    client.submit(held.path).wait()
    expect(page.locator(".state")).to_have_text("done")


@pytest.mark.slow
def test_back_and_keys_leave_the_menus_in_agreement_with_the_page(catalogue, client, visit):
    client.submit(study(methods=["oracle", "box-jenkins"], n=[30, 40], horizons=1, levels=0.95, replicates=4)).wait()
    page = visit("/study?name=small")
    choose(page, "by.n", "40")
    choose(page, "by.method", "oracle")
    for chosen, said in ((["", "40"], ["Filtered to n = 40: 2 of the study's 4 conditions."]), (["", ""], [])):
        page.go_back()
        assert page.locator("#filters select").evaluate_all("menus => menus.map(menu => menu.value)") == chosen
        assert page.locator("#selection").all_inner_texts() == said
        table = pd.read_csv(downloaded(page, "#get-results-csv").path())
        assert set(table["n"]) == ({40} if said else {30, 40})

    menu = page.locator("select[name='by.n']")
    page.evaluate("window.isSamePage = true")
    menu.press("ArrowDown")
    menu.press("ArrowDown")
    assert "Not applied" in page.evaluate(
        "getComputedStyle(document.querySelector('#filters .controls'), '::after').content"
    )
    assert page.evaluate("[window.isSamePage, document.activeElement.name]") == [True, "by.n"]
    with page.expect_navigation():
        menu.press("Enter")
    expect(menu.locator(":checked")).to_have_text("n = 40")

    page.select_option("#results select[aria-label=method]", "oracle")
    page.get_by_role("link", name="Studies").click()
    page.fill("[name=search]", "nothing")
    with page.expect_navigation():
        page.keyboard.press("Enter")
    page.go_back()
    assert (page.input_value("[name=search]"), page.locator("td.name").count()) == ("", 1)
    page.go_back()
    assert len(shown(page, "results")) == (
        1 if page.input_value("#results select[aria-label=method]") == "oracle" else 2
    )


@pytest.mark.slow
def test_back_and_taps_in_firefox(catalogue, client, processes):
    grid = cloud_grid().assign(rain=lambda grid: -grid["cloud"])
    client.submit(cl.ForecastStudy(name="g", data=grid, methods=["seasonal-naive", "sieve"], horizons=2)).wait()
    with served() as port, firefox(processes, port) as send:

        def ask(expression):
            return send("execute/sync", script=f"return {expression}", args=[])

        def element(selector):
            return send("element", using="css selector", value=selector)

        def loaded(part):
            # A page that is just being left answers nothing.
            until(lambda: part in (ask("document.readyState == 'complete' && location.search") or ""))

        menus = "[...document.querySelectorAll('form select')].map(menu => menu.value)"
        send("window/rect", width=500, height=1000)
        send("url", url=f"http://127.0.0.1:{port}/study?name=g")
        usual = ask(menus)
        for name, value in (("by.method", "sieve"), ("variable", "rain"), ("horizon", "2")):
            (option,) = element(f"select[name='{name}'] [value='{value}']").values()
            send(f"element/{option}/click")
            loaded(f"{name}={value}")
            assert ask(menus) != usual
            send("back")
            until(lambda: ask("document.readyState == 'complete' && location.search") == "?name=g")
            assert ask(menus) == usual

        image = "document.querySelector('[data-frame]')"
        ask(f"{image}.scrollIntoView()")
        box = ask(f"{image}.getBoundingClientRect().toJSON()")
        at = position(ask(f"{image}.dataset.frame"), box, 70, -10)
        move = {"type": "pointerMove", "x": round(box["x"] + at["x"]), "y": round(box["y"] + at["y"])}
        steps = [move, {"type": "pointerDown", "button": 0}, {"type": "pointerUp", "button": 0}]
        send(
            "actions",
            actions=[{"type": "pointer", "id": "finger", "parameters": {"pointerType": "touch"}, "actions": steps}],
        )
        loaded("latitude")
        assert ask("document.querySelector('#chosen h3').textContent") == "cloud at 70N 10W"
        assert ask(f"{image}.width") == ask("document.documentElement.clientWidth")


@pytest.mark.slow
def test_the_console_runs_a_recipe_and_downloads_it(catalogue, client, visit):
    client.submit(cl.CoverageStudy(name="s", processes="arima", methods="oracle", n=20, replicates=3)).wait()
    visit("/cubes")
    page = visit("/sql")
    page.get_by_text("How far along is each study?").click()
    expect(page.locator("#rows tbody tr")).to_have_count(1)
    page.fill("textarea", f"select '{HOSTILE[0]}' as label")
    page.get_by_role("button", name="Run").click()
    expect(page.locator("#rows td")).to_have_text(HOSTILE[0])
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    assert download.value.path().read_text().startswith("label\n")
