"""The page, in Chromium."""

import re
import shutil
from urllib.parse import urlencode

import pytest

from service.storage.model_file import save_model
from tests.support.bench import oven, oven_plant
from tests.support.chamber import CHAMBER_MODEL, chamber
from tests.support.rig import Service
from tests.support.waiting import wait_until
from tests.support.watched import PATIENT, TOKEN, close_loop, known_column, known_oven, post

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
playwright = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
expect = playwright.expect
expect.set_options(timeout=60_000)

HOSTILE = "<img src=x onerror=\"alert('1')\"> {&%\\"


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture
def page(browser):
    """Fails the test on a script error, a breach of the security policy or a request to another host."""
    page, faults = browser.new_page(), []
    page.set_default_timeout(60_000)
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
    page.on("request", lambda each: each.url.startswith("http://127.0.0.1:") or faults.append(each.url))
    yield page
    page.close()
    assert not faults


def visit(page, service, **query):
    return page.goto(f"http://127.0.0.1:{service.port}/#{urlencode(query)}")


def figure(page, label):
    return page.locator("dt", has_text=re.compile(f"^{label}$")).locator("+ dd")


def painted(page, colour):
    """How many pixels of the first chart are of that colour."""
    return page.locator("#trends canvas").first.evaluate(
        """(canvas, colour) => {
            const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
            const near = (i) => colour.every((level, k) => Math.abs(data[i + k] - level) < 6);
            return data.filter((_, i) => i % 4 === 0 && near(i)).length;
        }""",
        colour,
    )


def test_an_operator_watches_a_loop_commission_and_changes_its_setpoint(tmp_path, broker, peer, page):
    plant = oven_plant()
    with Service(tmp_path, broker, {"oven": oven(measurement=PATIENT)}, http={"token": TOKEN}) as service:
        close_loop(peer, plant, 5)
        policy = visit(page, service).headers["content-security-policy"]
        assert "default-src 'none'" in policy
        assert "unsafe" not in policy
        expect(page.locator("tbody .badge")).to_have_text("commissioning")
        for key in ("/", "ArrowDown", "Enter"):
            page.keyboard.press(key)
        expect(page.locator("#status")).to_have_text("commissioning")
        expect(page.get_by_text("No model yet.")).to_be_visible()

        close_loop(peer, plant, 400)
        expect(figure(page, "Samples")).to_have_text("405")
        expect(page.locator("#status")).to_have_text(re.compile("controlling|trial"))
        expect(page.locator("#events")).to_contain_text("model adopted")
        expect(figure(page, "Phase")).to_have_text(re.compile(r"\d+°"))
        expect(page.locator("#source")).to_contain_text("the recursive estimator")
        expect(page.locator("#estimate canvas")).to_be_visible()
        _, gain, _, rise = page.locator("#models tr").first.locator("td").all_inner_texts()
        assert float(gain) == pytest.approx(3, rel=0.15)
        assert float(rise.removesuffix(" s")) == pytest.approx(110, rel=0.2)  # dead time and lag
        line, band = [31, 102, 208, 255], [20, 163, 139, 77]
        assert min(painted(page, line), painted(page, band)) > 20

        # A zoomed chart stands still until Esc.
        chart = page.locator("#trends .u-over").first
        whole = painted(page, line)
        chart.drag_to(chart, source_position={"x": 300, "y": 50}, target_position={"x": 600, "y": 50})
        wait_until(lambda: painted(page, line) != whole)
        zoomed = painted(page, line)
        close_loop(peer, plant, 20)
        expect(figure(page, "Samples")).to_have_text("425")
        assert painted(page, line) == zoomed
        page.keyboard.press("Escape")
        wait_until(lambda: painted(page, line) != zoomed)

        setpoint, answer = page.get_by_role("textbox", name="Setpoint"), page.locator("#answer")
        for token, value, said, now in [
            ("", "200", "Refused: writing needs the token.", 170),
            ("a-guess", "200", "Refused: the token is wrong.", 170),
            (TOKEN, "999", "The request 'setpoint' was refused: 999 is outside 0 to 300.", 170),
            (TOKEN, "200,5", "The setpoint is 200.5.", 200.5),
        ]:
            page.get_by_label("Token").fill(token)
            setpoint.fill(value)
            setpoint.press("Enter")
            expect(answer).to_have_text(said)
            assert service.state()["setpoint"] == now
        close_loop(peer, plant, 150)
        assert plant.output == pytest.approx(200.5, abs=1)
        expect(figure(page, "Setpoint")).to_have_text("200.5")

        page.get_by_role("button", name="Retune").click()  # and the question is dismissed
        page.on("dialog", lambda question: question.accept())
        page.get_by_role("button", name="manual").click()
        expect(answer).to_have_text("The mode is manual.")
        assert "learn its plant afresh" not in page.locator("#events").text_content()
        page.get_by_role("textbox", name="Output").fill("12")
        page.get_by_role("button", name="Apply output").click()
        expect(answer).to_have_text("The output is 12.")
        assert peer.exchange(200) == 12
        for button, said in [
            ("Retune", "learn its plant afresh"),
            ("Roll back", "back in use"),
            ("Freeze", "frozen"),
        ]:
            page.get_by_role("button", name=button).click()
            expect(answer).to_contain_text(said)
    expect(page.get_by_role("alert")).to_contain_text("out of date")


def test_a_hostile_name_and_payload_are_shown_as_text(tmp_path, broker, peer, page):
    table = known_oven(tmp_path, measurement={"name": HOSTILE, "unit": "<img src=x>"})
    with Service(tmp_path, broker, {HOSTILE: table}, http={"token": TOKEN}) as service:
        peer.publish("plant/oven/measurement", "<script>alert(2)</script>")
        visit(page, service)
        page.get_by_role("link", name=HOSTILE).click()
        expect(page.get_by_role("heading", name=HOSTILE)).to_be_visible()
        expect(page.locator("#events")).to_contain_text("'<script>alert(2)</script>' is not a number")
        expect(page.locator(".u-legend").first).to_contain_text(HOSTILE)
        page.get_by_label("Token").fill(TOKEN)
        page.get_by_role("button", name="Freeze").click()
        expect(page.locator("#answer")).to_have_text("The model is frozen.")
        assert page.locator("main img, main script").count() == 0


def test_units_alarms_and_a_token_from_the_address(tmp_path, broker, peer, page):
    table = known_oven(tmp_path, measurement={"unit": "°C"}, command={"unit": "%"})
    with Service(tmp_path, broker, {"oven": table}, http={"token": TOKEN}) as service:
        peer.exchange(170)
        runner = service.fleet.runners["oven"]
        for kind in ("first_trouble", "second_trouble"):
            service.events.call_soon_threadsafe(runner.raise_alarm, kind, f"Mind the {kind}.")
        visit(page, service, token=TOKEN)
        expect(page.locator("tbody tr")).to_contain_text(re.compile("2 alarms.*second_trouble.*170.0 °C.* %"))
        assert TOKEN not in page.url
        page.get_by_role("link", name="oven").click()
        expect(figure(page, "Measurement")).to_have_text("170.0 °C")
        expect(page.locator("#gain")).to_have_text("Gain, °C per %")
        alarms = page.get_by_role("list", name="Alarms").locator("li")
        expect(alarms).to_have_text(
            [f"{each} trouble Mind the {each}_trouble." for each in ("first", "second")]
        )
        service.events.call_soon_threadsafe(runner.clear_alarm, "first_trouble", "mended", "Mended.")
        expect(alarms).to_have_count(1)
        for setpoint in range(171, 175):
            peer.request("oven", "setpoint", setpoint)
        expect(page.locator("#events li").first).to_contain_text(re.compile("is 174.*3 earlier"))
        expect(page.locator("#events li").nth(1)).to_contain_text("Mended.")
        page.get_by_role("button", name="Freeze").click()
        expect(page.locator("#answer")).to_have_text("The model is frozen.")


def test_a_program_is_started_followed_and_stopped(tmp_path, broker, peer, page):
    programs = {"other": [{"to": 100}], HOSTILE: [{"to": 200, "over": "1h"}, {"hold": "4h"}]}
    table, path = known_oven(tmp_path, programs=programs), [138, 63, 199, 255]
    with Service(tmp_path, broker, {"oven": table}, http={"token": TOKEN}) as service:
        close_loop(peer, oven_plant(), 5)
        visit(page, service, loop="oven", token=TOKEN)
        page.on("dialog", lambda question: question.accept())
        expect(figure(page, "Samples")).to_have_text("5")
        assert painted(page, path) == 0
        page.get_by_label("Program to start").select_option(HOSTILE)
        page.get_by_role("button", name="Start").click()
        wait_until(lambda: service.state()["program"])
        peer.exchange(170)
        expect(page.locator("#now")).to_contain_text(
            re.compile(re.escape(HOSTILE) + r"1 of 2Time left[45].* h")
        )
        wait_until(lambda: painted(page, path) > 20)
        page.get_by_role("button", name="Stop").click()
        wait_until(lambda: painted(page, path) == 0)
        assert service.state()["program"] is None


def test_a_fleet_is_paged_searched_and_fits_a_phone(tmp_path, broker, peer, page):
    loops = {f"zone {i}": oven(f"zone{i}", measurement=PATIENT) for i in range(60, 0, -1)}
    loops["zone 57"] = oven("hot", measurement=PATIENT | {"trip": {"high": 250}})
    loops["z" * 64] = known_column(tmp_path)
    page.set_viewport_size({"width": 360, "height": 700})
    names, fits = page.locator("tbody a"), "document.documentElement.scrollWidth <= innerWidth"
    with Service(tmp_path, broker, loops) as service:
        peer.exchange(280, "hot")
        visit(page, service)
        expect(names).to_have_text(["zone 57", *(f"zone {i}" for i in range(1, 50))])
        page.get_by_role("button", name="Next").click()
        expect(names).to_have_count(11)
        assert page.evaluate(fits)
        page.get_by_role("button", name="1 Need attention").click()
        expect(names).to_have_text(["zone 57"])
        page.get_by_role("button", name="61 All loops").click()
        page.get_by_label("Find").fill("ZZ auto")
        expect(names).to_have_text(["z" * 64])
        names.click()
        page.get_by_label("Input and measurement").select_option(label="steam → top")
        expect(page.locator("#models td").nth(1)).to_have_text("0.5")
        expect(page.get_by_role("button", name="Retune")).to_be_disabled()
        assert page.evaluate(fits)
        page.get_by_role("link", name="Loops").click()
        expect(page.get_by_label("Find")).to_have_value("ZZ auto")


def test_a_split_range_shows_who_is_in_charge_and_takes_one_side_by_hand(tmp_path, broker, peer, page):
    save_model(tmp_path / "chamber.json", CHAMBER_MODEL)
    sides = [{"topic": f"plant/{name}/command"} for name in ("heater", "cooler")]
    table = chamber(
        {"topic": "plant/oven/measurement"} | PATIENT, *sides, model=str(tmp_path / "chamber.json")
    )
    table["tuning"] = {"pid": {"gain": 5, "integral": 200}, "tolerance": 0.5}

    def commands(reading):
        peer.publish("plant/oven/measurement", reading)
        return [peer.command(side) for side in ("heater", "cooler")]

    with Service(tmp_path, broker, {"oven": table}, http={"token": TOKEN}) as service:
        assert commands(18) == pytest.approx([10.5, 0])
        visit(page, service, loop="oven")
        expect(figure(page, "In charge")).to_have_text("your PID")
        expect(figure(page, "Tolerance")).to_have_text("0.50")
        expect(page.locator("#path option")).to_have_text(["heater → measurement", "cooler → measurement"])
        post(service, "mode", "manual")
        page.locator("#token").fill(TOKEN)
        page.locator("#output input").nth(1).fill("40")
        page.locator("#output button").click()
        expect(page.locator("#answer")).to_have_text("The output is 0, 40.")
        assert [commands(18) for _ in range(4)] == [[0, 0]] * 3 + [[0, 40]]
