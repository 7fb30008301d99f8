"""Runs the daemon, Mosquitto and Home Assistant's MQTT integration together, and operates every entity.

Home Assistant needs an environment of its own, on the Python that its release asks for:

    python3.13 -m venv /tmp/ha && /tmp/ha/bin/pip install homeassistant paho-mqtt
    python -m benchmarks.home_assistant /tmp/ha/bin/python

It exits with 1 if an entity is missing or wrong, or if Home Assistant logs a warning.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from estimators import Model, ModelMatrix
from service.storage.model_file import save_model
from tests.support.bench import oven
from tests.support.broker import Broker
from tests.support.rig import Service
from tests.support.watched import PATIENT, known_column, known_oven


def loops(folder: Path) -> dict[str, dict]:
    save_model(folder / "chiller.json", ModelMatrix([[Model([1, -0.9], [-0.03], delay=1, sample_time=10)]]))
    watched = oven("watched", PATIENT | {"unit": "degF"}, mode="observe")
    del watched["command"]["initial"], watched["setpoint"]
    return {
        "oven": known_oven(
            folder,
            measurement={"unit": "°C", "trip": {"high": 250}},
            command={"unit": "%"},
            programs={"bake": [{"to": 200, "over": "1h"}]},
        ),
        "chiller": oven(
            "chiller",
            PATIENT | {"unit": "C", "range": [-10, 40]},
            setpoint=5,
            model=str(folder / "chiller.json"),
        ),
        "room": oven(
            "room", PATIENT | {"unit": "℃", "range": [0, 40]}, setpoint=21, tuning={"sign": "positive"}
        ),
        "watched": watched,
        "column": known_column(folder),
        "{{ 1 % 0 }}": oven("odd", PATIENT | {"name": "{% if %}", "unit": "{{ 1 % 0 }}"}),
    }


def main() -> int:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with (
            Broker(folder) as broker,
            Service(folder, broker, loops(folder), home_assistant={"discovery": True}),
        ):
            (folder / "configuration.yaml").touch()
            script = Path(__file__).with_name("inside.py")
            return subprocess.run([sys.argv[1], "-I", script, str(broker.port), name], timeout=600).returncode


if __name__ == "__main__":
    sys.exit(main())
