import base64
import csv
import html
import json
import re
import tomllib
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.signal import lfilter

from service.storage.model_file import load_model

QUICK = ("--na", "1", "--nb", "1", "--nc", "0", "--nd", "0")
COLUMNS = ("--input", "heater", "--output", "temp")


def write_log(path, names=("Heater (%)", "Fan", "Temp (°C)", "Wall"), rows=400):
    random = np.random.default_rng(0)
    u = np.repeat(random.choice([20.0, 60.0], (2, rows)), 8, axis=1)[:, :rows]
    lagging = lfilter([0, 0, 0.2], [1, -0.8], u - u[:, :1])
    y = 100 + np.array([[2, 0.1], [0.3, -1]]) @ lagging + random.normal(0, 0.2, (2, rows))
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("time", *names), *np.vstack((5 * np.arange(rows), u, y)).T.tolist()])


@pytest.fixture(autouse=True)
def _log(tmp_path):
    write_log(tmp_path / "log.csv")


def charts(page):
    return [ElementTree.fromstring(base64.b64decode(data)) for data in re.findall(r'base64,([^"]+)"', page)]


def test_text_says_how_it_read_and_what_it_found(selftune):
    status, out, _ = selftune("identify", "log.csv", *COLUMNS, "--input", "fan")
    assert status == 0
    assert "parted by commas; header on line 1" in out
    assert re.search(
        r"Gain +2 ± \S+ °C per %\n +Delay +2 samples \(10 s\)\n +Time constants +22\.\d ± \S+ s", out
    )
    assert re.search(r"Fit +99\.\d% on the last 120 samples, held out", out)


def test_json_loads_as_a_model(selftune, tmp_path):
    _, out, _ = selftune("identify", "log.csv", *COLUMNS, *QUICK, "--json", "--track", "--sample-time", "5s")
    result = json.loads(out)
    assert (result["samples"], result["warnings"]) == (400, [])
    assert result["fit"] > 90
    assert result["responses"][0]["track"][-1]["last"] == 400
    (tmp_path / "printed.json").write_text(out)
    assert load_model(tmp_path / "printed.json").to_dict() == result["model"]


@pytest.mark.parametrize(
    ("more", "shape", "disturbance"),
    [
        ((), (1, 1), False),
        (("--input", "fan"), (1, 2), True),
        (("--input", "fan", "--output", "wall"), (2, 2), False),
    ],
)
def test_the_saved_configuration_passes_check_and_only_observes(selftune, tmp_path, more, shape, disturbance):
    (tmp_path / "loops").mkdir()
    assert (
        selftune("identify", "log.csv", *COLUMNS, *more, *QUICK, "--save-config", "loops/oven.toml")[0] == 0
    )
    loop = tomllib.loads((tmp_path / "loops/oven.toml").read_text())["loops"]["temp"]
    assert (loop["mode"], loop["sample_time"], "disturbance" in loop) == ("observe", 5, disturbance)
    assert load_model(tmp_path / "loops" / loop["model"]).shape == shape
    assert selftune("check", "loops/oven.toml")[0] == 0


def test_the_report_is_whole_and_names_stay_text(selftune, tmp_path):
    names = ["<script>alert(1)</script>", "fan", '=HYPERLINK("x")&$\\frac$ [red]\x1b[2J!', "wall"]
    write_log(tmp_path / "log.csv", names)
    files = ("--report", "r.html", "--save-config", "c.toml")
    status, out, _ = selftune(
        "identify", "log.csv", "--input", names[0], "--output", "4", *QUICK, "--track", *files
    )
    assert status == 0
    assert names[0] in out
    assert "\x1b" not in out

    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert html.escape(names[0]) in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    for part in (
        "Step response",
        "Frequency response",
        "Residual tests",
        "Loss against order",
        "Drift",
        "Kp",
    ):
        assert part in page
    assert page.count("Phase margin") == 2
    drawn = [element for chart in charts(page) for element in chart.iter()]
    assert not any(element.tag.endswith("script") for element in drawn)
    assert any("$\\frac$" in (element.text or "") for element in drawn)

    (loop,) = tomllib.loads((tmp_path / "c.toml").read_text())["loops"].values()
    assert re.fullmatch(r"[a-z0-9_/]+", loop["command"]["topic"] + loop["measurement"]["topic"])


def test_a_log_with_no_model_still_gets_its_warning_and_report(selftune, tmp_path):
    (tmp_path / "flat.csv").write_text("heater,temp\n" + "".join(f"5,{n % 7}\n" for n in range(50)))
    status, out, _ = selftune("identify", "flat.csv", *COLUMNS, "--json", "--report", "r.html")
    assert (status, json.loads(out)["model"]) == (0, None)
    assert "No excitation" in (tmp_path / "r.html").read_text(encoding="utf-8")
    assert selftune("identify", "flat.csv", *COLUMNS, "--save-model", "m.json")[0] == 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("absent.csv",), "absent.csv: No such file"),
        (("--estimator", "magic"), "choose from pem, riv"),
        (("--estimator", "audix", "--input", "fan", *QUICK), "use peterka"),
        (("--validate", "30"), "a share from 0"),
        (("--sample-time", "soon"), "--sample-time"),
        (("--delay", "1", "--delay", "2"), "--delay once"),
        (("--before", "1", "--before", "2"), "--before once for each input"),
        (("--before", "cold"), "is not a number"),
        (("--decimate", "100"), "leaves fewer than"),
        (("--output", "heater"), "given twice"),
        (("--report", "log.csv"), "is an input itself"),
        (("--report", "absent/r.html"), "folder does not exist"),
    ],
)
def test_bad_usage_exits_with_2(selftune, arguments, cause):
    status, out, err = selftune("identify", "log.csv", *COLUMNS, *arguments)
    assert (status, out) == (2, "")
    assert cause in err


def test_an_edited_configuration_is_not_overwritten(selftune, tmp_path):
    (tmp_path / "c.toml").write_text("mine")
    assert selftune("identify", "log.csv", *COLUMNS, "--save-config", "c.toml")[0] == 2
    assert (tmp_path / "c.toml").read_text() == "mine"
