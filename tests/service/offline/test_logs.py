import io
from datetime import datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.offline.logs import LogError, ReadOptions, read_log
from service.offline.logs.signals import MAX_BYTES, MAX_ROWS

ROWS = 90
_random = np.random.default_rng(1)
U = np.repeat([0.0, 1, 0, 1, 1, 0, 1, 0, 0], 10)
Y = np.round(990 + np.cumsum(_random.normal(0.3, 1, ROWS)), 2)
START = datetime(2024, 3, 14, 23, 55)
STAMPS = [START + timedelta(seconds=10 * row) for row in range(ROWS)]


def table(time=lambda stamp: f"{stamp}", header="time,valve,level", cells="{u},{y}", separator=","):
    rows = [f"{time(stamp)},{cells.format(u=u, y=y)}" for stamp, u, y in zip(STAMPS, U, Y, strict=True)]
    return "\n".join([header, *rows]).replace(",", separator) + "\n"


def elapsed(stamp):
    return (stamp - START).total_seconds()


def long_table(header, row, on_change=False):
    records = [
        row.format(name=name, value=values[n], time=STAMPS[n])
        for name, values in (("valve", U), ("level", Y))
        for n in range(ROWS)
        if not (on_change and n and values[n] == values[n - 1])
    ]
    return "\n".join([header, *records])


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.active.append(["Exported for the night shift"])
    for name in sheets:
        sheet = book.create_sheet(name)
        for row in [["Tank 4"], [], ["time", "valve", "level"], *zip(STAMPS, U == 1, Y, strict=True)]:
            sheet.append([cell.item() if isinstance(cell, np.generic) else cell for cell in row])
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def edited(text, change):
    header, *rows = text.splitlines()
    return "\n".join([header, *change(rows)])


@pytest.fixture
def read(tmp_path):
    def run(content, inputs=("valve",), outputs=("level",), **options):
        files = content if isinstance(content, dict) else {"log.csv": content}
        for name, data in files.items():
            (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
        return read_log([tmp_path / name for name in files], inputs, outputs, ReadOptions(**options))

    return run


def assert_whole(log):
    assert log.sample_time == 10
    np.testing.assert_array_equal(log.u[:, 0], U)
    np.testing.assert_array_equal(log.y[:, 0], Y)


FORMS = {
    "plain": table(),
    "tabs": table(separator="\t"),
    "bars": table(separator="|"),
    "spaces": table(separator="   "),
    "numpy": table(elapsed, header="# time,valve,level", separator=" "),
    "decimal comma": table(separator=";").replace(".", ","),
    "decimal comma, spaces": table(elapsed, separator=" ").replace(".", ","),
    "thousands": table(cells='{u},"{y:,}"'),
    "CR": table().replace("\n", "\r"),
    "CRLF, BOM": "\ufeff" + table().replace("\n", "\r\n"),
    "UTF-16": table(separator="\t").encode("utf-16"),
    "UTF-16, no mark": table().encode("utf-16-le"),
    "cp1252": table(header="time,valve,level (°C)").encode("cp1252"),
    "title and units": table(header="Tank 4\nRows,90\nBy,the night shift\n\nTime,Valve,LEVEL\n,%,mm"),
    "units in cells": table(cells="{u},{y} mm"),
    "date and clock": table(lambda stamp: f"{stamp:%d.%m.%Y,%H:%M:%S}", header="date,clock,valve,level"),
    "month first": table(lambda stamp: f"{stamp:%m/%d/%Y %I:%M:%S %p}"),
    "day first": table(lambda stamp: f"{stamp:%d/%m/%Y %H:%M:%S}"),
    "month by name": table(lambda stamp: f"{stamp:%d-%b-%Y %H:%M:%S}"),
    "zone": table(lambda stamp: f"{stamp:%Y-%m-%dT%H:%M:%S}.000+05:30"),
    "clock alone": table(lambda stamp: f"{stamp:%H:%M:%S}"),
    "minutes": table(lambda stamp: round(elapsed(stamp) / 60, 5), header="Time (min),valve,level"),
    "unit in a row": table(lambda stamp: elapsed(stamp) * 1000, header="t,valve,level\nms,%,mm"),
    "epoch": table(lambda stamp: int(1.7e12 + 1000 * elapsed(stamp))),
    "day numbers": table(lambda stamp: f"{45365.5 + elapsed(stamp) / 86400:.9f}"),
    "jitter": table(lambda stamp: round(elapsed(stamp) + _random.uniform(-2, 2), 3)),
    "newest first": edited(table(), reversed),
    "newest first, clock": edited(table(lambda stamp: f"{stamp:%H:%M:%S}"), reversed),
    "shuffled": edited(table(), _random.permutation),
    "duplicates": edited(table(), lambda rows: rows[:40] + rows[25:]),
    "on and off": table().replace(",0.0,", ",OFF,").replace(",1.0,", ",on,"),
    "xlsx": workbook("data"),
    "Home Assistant": long_table(
        "entity_id,state,last_changed", "sensor.{name},{value},{time}", on_change=True
    ),
    "InfluxDB": long_table(
        "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,double,string,string\n"
        ",result,table,_start,_time,_value,_field,_measurement",
        ",,0,2024-01-01T00:00:00Z,{time:%Y-%m-%dT%H:%M:%SZ},{value},{name},tank",
    ),
    "WinCC": long_table(
        "VarName;TimeString;VarValue;Validity", '"{name}";{time:%d/%m/%Y %H:%M:%S};{value};1'
    ).replace(".", ",")
    + '\n"$RT_OFF$";15/03/2024 00:20:00;0;2',
    "long, other headings": long_table("Wann,Was,Wert", "{time},{name},{value}"),
    "separate files": {
        "valve.csv": "state,date\n" + "\n".join(f"{U[n]},{STAMPS[n]}" for n in (0, 10, 20, 30, 50, 60, 70)),
        "level.csv": table(header="date,state", cells="{y}"),
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_reads_alike(read, form):
    log = read(FORMS[form])
    assert_whole(log)
    assert log.remarks.warnings == []


def test_columns_by_number_without_a_header(read):
    assert_whole(read(table(elapsed, header=""), ["2"], ["3"]))


def test_rows_without_times_take_the_stated_sample_time(read):
    text = table(lambda _: "a", header="note,valve,level")
    assert not read(text).timed
    assert_whole(read(text, sample_time=10))


def test_a_name_finds_its_code_page(read):
    assert_whole(read(table(header="time,клапан,level").encode("cp1251"), ["Клапан"]))


def test_units_are_kept(read):
    assert str(read(FORMS["title and units"]).outputs[0]) == "LEVEL (mm)"
    assert str(read(FORMS["cp1252"]).outputs[0]) == "level (°C)"


@pytest.mark.parametrize("cell", ["NULL", "unavailable", "", "#DIV/0!", "3.4e38", "12 kg"])
def test_a_bad_cell_is_a_gap_and_is_reported(read, cell):
    log = read(table().replace(f"{STAMPS[30]},1.0,{Y[30]}", f"{STAMPS[30]},1.0,{cell}"))
    assert np.flatnonzero(np.isnan(log.y)).tolist() == [30]
    assert "1 gap" in log.remarks.warnings[-1]
    assert not cell or "line 32" in " ".join(log.remarks.notes + log.remarks.warnings)


@pytest.mark.parametrize("row", ["", "rebooting", f"{STAMPS[30]},1,0,990,5"])
def test_a_lost_row_keeps_the_others_in_place(read, row):
    log = read(edited(table(), lambda rows: [*rows[:30], row, *rows[31:]]))
    np.testing.assert_array_equal(log.y[:, 0], np.where(np.arange(ROWS) == 30, np.nan, Y))
    assert not row or "line 32" in log.remarks.warnings[0]


def test_values_of_bad_quality_are_missing(read):
    log = read(FORMS["WinCC"].replace(f"{Y[5]};1".replace(".", ","), "0;0"))
    assert np.flatnonzero(np.isnan(log.y)).tolist() == [5]


def test_two_values_for_one_time_are_reported(read):
    log = read(edited(table(), lambda rows: [*rows[:30], f"{STAMPS[30]},1.0,5", *rows[30:]]))
    assert_whole(log)
    assert "the later one is kept" in log.remarks.warnings[0]


def test_the_row_before_a_step_at_time_zero_is_kept(read):
    log = read("t,valve,level\n0,0,5\n" + "\n".join(f"{n},50,{5 + n}" for n in range(30)))
    assert log.u[:3, 0].tolist() == [0, 50, 50]
    assert log.y[:3, 0].tolist() == [5, 5, 6]


def test_stamps_cut_to_the_minute_are_spread(read):
    log = read(table(lambda stamp: f"{stamp:%Y-%m-%d %H:%M}"))
    assert_whole(log)
    assert "coarser" in log.remarks.warnings[0]


def test_a_short_pulse_counts_by_its_length(read):
    files = {
        "valve.csv": "t,valve\n0,off\n22,on\n25,off\n47,on",
        "level.csv": table(elapsed, "t,level", "{y}"),
    }
    np.testing.assert_allclose(read(files).u[:7, 0], [0, 0, 0.3, 0, 0.3, 1, 1])


def test_a_longer_sample_time_averages_the_input(read):
    log = read(table(), sample_time=40)
    np.testing.assert_array_equal(log.y[:, 0], Y[::4])
    np.testing.assert_allclose(log.u[:22, 0], U[:88].reshape(-1, 4).mean(axis=1))


def test_day_and_month_are_never_guessed_silently(read):
    daily = "date,valve,level\n" + "\n".join(f"{day:02}/02/2024,{day % 2},{day}" for day in range(1, 13))
    with pytest.raises(LogError, match=r'ambiguous in "01/02/2024"; pass --dates dmy or --dates mdy'):
        read(daily)
    assert read(daily, dates="dmy").sample_time == 86400

    overnight = read(table(lambda stamp: f"{stamp - timedelta(days=10):%d/%m/%Y %H:%M:%S}"))
    assert_whole(overnight)
    assert "--dates" in overnight.remarks.warnings[0]


def test_a_comma_before_three_digits_needs_the_flag(read):
    text = "valve\tlevel\n" + "\n".join(f"{n % 2}\t1,{n:03}" for n in range(30))
    with pytest.raises(LogError, match=r"line 2: .*--decimal comma"):
        read(text)
    assert read(text, decimal=",").y[5] == 1.005
    assert read(text, decimal=".").y[5] == 1005


def test_the_end_of_summer_time_needs_the_zone(read):
    first = datetime.fromisoformat("2024-10-26T23:00Z")
    local = [(first + timedelta(minutes=3 * n)).astimezone(ZoneInfo("Europe/Berlin")) for n in range(ROWS)]
    text = "time,valve,level\n" + "\n".join(f"{t:%F %T},{u},{y}" for t, u, y in zip(local, U, Y, strict=True))
    with pytest.raises(LogError, match=r"line 42: time goes back .* --timezone"):
        read(text)
    np.testing.assert_array_equal(read(text, timezone="Europe/Berlin").y[:, 0], Y)


def test_two_sheets_need_the_flag(read):
    with pytest.raises(LogError, match="--sheet"):
        read(workbook("Monday", "Tuesday"))
    assert_whole(read(workbook("Monday", "Tuesday"), sheet="tuesday"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("time,valve,level\n", "no rows of numbers"),
        (b"\x08\0\0\0\x01\x02\x03" * 9, "seems to be binary data"),
        (b"PK\x03\x04 cut short", "damaged or cut short"),
        (table(header="time,valve,levle"), 'no column "level". Did you mean "levle"'),
        (table(header="time,valve,level,level", cells="{u},{y},{y}"), "could be .*number 3.*number 4"),
        (table(cells="{u},high"), "does not hold numbers"),
        (table(cells="{u},NULL"), "has no values"),
        (table().replace(".", ","), "3 names but the rows have 5 cells"),
        (table().replace(",1.0", ',"1.0', 1), "line 12: a quotation mark"),
        (table() + table(header="time,level,valve"), "line 92 starts a table with other columns"),
        (table() + "2031-01-01 00:00:00,1,990", "stray date"),
        (
            {"a.csv": table(header="t,valve", cells="{u}"), "b.csv": table(elapsed, "t,level", "{y}")},
            "no period",
        ),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_log_that_cannot_be_read_names_the_cause(read, content, cause):
    with pytest.raises(LogError, match=cause):
        read(content)


def test_a_log_past_the_limits_is_refused(read, tmp_path):
    with pytest.raises(LogError, match="limit of 2,000,000 rows"):
        read(b"1,2\n" * (MAX_ROWS + 1000))
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(LogError, match="limit of 500 MB"):
        read_log([tmp_path / "huge.csv"], ["1"], ["2"])


@settings(max_examples=60)
@given(
    form=st.sampled_from(["plain", "spaces", "date and clock", "WinCC", "InfluxDB", "minutes"]),
    damage=st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 2000), st.text(',;\n"0179:-/. e', max_size=4)), max_size=4
    ),
)
def test_a_damaged_file_reads_or_is_refused(tmp_path_factory, form, damage):
    text, path = FORMS[form], tmp_path_factory.mktemp("damaged") / "log.csv"
    for place, cut, inserted in damage:
        at = int(place * len(text))
        text = text[:at] + inserted + text[at + cut :]
    path.write_text(text)
    try:
        log = read_log([path], ["valve"], ["level"])
    except LogError:
        return
    assert log.samples > 0
    assert 0 < log.sample_time < np.inf


@pytest.mark.parametrize(
    ("name", "columns", "samples", "sample_time", "first"),
    [
        ("gas_furnace.csv", ["1", "co2"], 296, 1, 53.8),
        ("gas-furnace.csv", ["inputgasrate", "2"], 296, 1, 53.8),
        ("dryer.dat", ["1", "2"], 1000, 1, 4.766),
        ("exchanger.dat", ["2", "3"], 4000, 1, 98.628),
        ("dataBenchmark.csv", ["uEst", "yEst"], 1024, 4, 5.205),
        ("step-test-data.csv", ["Q1", "T1"], 801, 1, 20.9),
        ("tclab-2x2.txt", ["Heater 1", "Temperature 1 (degC)"], 599, 1, 20.83),
        ("historian-flow-loop.csv", ["FV_211", "FT_211"], 10080 - 93, 60, 76.053),
        ("dcs-flow-loop.txt", ["MV", "PV"], 751, 10, 48.135),
        ("wincc-export.csv", ["1", "E_FIR, neto, [W/m2]_RCEa"], 439 - 14, 300, -70.988),
        ("influxdb-export.csv", ["Ch001_accrest_g", "Ch002_accrest_g"], 1794, 2, 5.942),
        ("home-assistant-history.csv", ["washing_machine_power"], 2520, 5, 0.321),
    ],
)
def test_real_logs(shared_data, name, columns, samples, sample_time, first):
    log = read_log([shared_data(name)], columns[:-1], columns[-1:])
    assert (log.samples, log.sample_time) == (samples, sample_time)
    assert log.y[0, 0] == pytest.approx(first, abs=1e-3)


def test_the_radiator_keeps_its_hours_of_heating(shared_data):
    paths = [shared_data(f"radiator-{part}.csv") for part in ("switch", "temperature_ext", "temperature_int")]
    log = read_log(paths, ["state", "radiator-temperature_ext"], ["radiator-temperature_int.csv:temperature"])
    records = [line.split(",") for line in paths[0].read_text().splitlines()[1:]]
    heating = sum(
        (datetime.fromisoformat(end) - datetime.fromisoformat(start)).total_seconds()
        for (state, start), (_, end) in pairwise(records)
        if state == "on"
    )
    assert log.u[:, 0].sum() * log.sample_time == pytest.approx(heating, rel=1e-6)
