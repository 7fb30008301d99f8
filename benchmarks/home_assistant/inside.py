"""Runs under Home Assistant's own Python: its core and its MQTT integration, with no web server."""

import asyncio
import logging
import sys
from typing import Any

from homeassistant import bootstrap, config_entries, core, loader
from homeassistant.const import __version__
from homeassistant.setup import async_setup_component

PATIENCE = 60


class Complaints(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        # That logger is for Home Assistant's remarks on its own code, as on the order in which it starts.
        if record.name != "homeassistant.helpers.frame":
            self.lines.append(f"{record.name}: {self.format(record)}")


class Home:
    def __init__(self, hass: core.HomeAssistant) -> None:
        self.hass, self.checks = hass, 0

    async def call(self, entity: str, service: str, **data: Any) -> None:
        domain = entity.partition(".")[0]
        await self.hass.services.async_call(domain, service, {"entity_id": entity, **data}, blocking=True)

    async def measure(self, plant: str, value: float) -> None:
        message = {"topic": f"plant/{plant}/measurement", "payload": str(value)}
        await self.hass.services.async_call("mqtt", "publish", message, blocking=True)

    async def expect(self, entity: str, state: str | None = None, **attributes: Any) -> None:
        for _ in range(10 * PATIENCE):
            now = self.hass.states.get(entity)
            if now and state in (None, now.state) and now.attributes.items() >= attributes.items():
                self.checks += 1
                return
            await asyncio.sleep(0.1)
        raise AssertionError(f"{entity} should be {state} with {attributes}, but is {now}")


async def thermostats(home: Home) -> None:
    await home.expect("climate.oven", "auto", temperature=170, current_temperature=None, max_temp=250)
    await home.measure("oven", 160)
    await home.expect("climate.oven", current_temperature=160, hvac_action="heating")
    await home.expect("sensor.oven_measurement", "160.0", unit_of_measurement="°C")
    await home.call("climate.oven", "set_temperature", temperature=180)
    await home.expect("number.oven_setpoint", "180.0", unit_of_measurement="°C")
    await home.call("climate.oven", "turn_off")
    await home.expect("select.oven_mode", "manual")
    await home.measure("oven", 161)
    await home.expect("sensor.oven_command", "0.0", unit_of_measurement="%")
    await home.expect("climate.oven", "off", hvac_action="off")
    await home.call("climate.oven", "turn_on")
    await home.expect("climate.oven", "auto", hvac_action="idle")

    await home.measure("chiller", 8)
    await home.expect("climate.chiller", "auto", hvac_action="cooling")
    await home.expect("climate.room", "heat", hvac_modes=["off", "heat"])
    await home.measure("watched", 68)
    await home.expect("climate.watched", "off", current_temperature=20, temperature=None, hvac_action="off")


async def controls(home: Home) -> None:
    await home.call("select.oven_mode", "select_option", option="manual")
    await home.call("number.oven_output", "set_value", value=12.5)
    await home.measure("oven", 162)
    await home.expect("number.oven_output", "12.5", unit_of_measurement="%")
    await home.expect("climate.oven", "off", hvac_action="heating")
    for word in ("on", "off"):
        await home.call("switch.oven_freeze", f"turn_{word}")
        await home.expect("switch.oven_freeze", word)
    await home.call("select.oven_mode", "select_option", option="auto")
    for option, segment in (("bake", "1"), ("stop", "unknown")):
        await home.call("select.oven_program", "select_option", option=option)
        await home.expect("select.oven_program", option)
        await home.expect("sensor.oven_program_segment", segment)
    await home.call("button.oven_retune", "press")
    await home.measure("oven", 162)
    await home.expect("sensor.oven_phase", "commissioning")
    await home.measure("oven", 260)
    await home.expect("binary_sensor.oven_problem", "on")


async def channels(home: Home) -> None:
    await home.expect("number.column_setpoint_bottom", "40.0", setpoints=[60, 40])
    await home.call("number.column_setpoint_bottom", "set_value", value=45)
    await home.expect("number.column_setpoint_top", "60.0", setpoints=[60, 45])
    await home.call("select.column_mode", "select_option", option="manual")
    for outputs in ([50, 50], [50, 20]):
        await home.measure("top", 60)
        await home.measure("bottom", 45)
        await home.expect("number.column_output_steam", outputs=outputs)
        await home.call("number.column_output_steam", "set_value", value=20)
    await home.expect("sensor.1_0_measurement_if", "unknown", unit_of_measurement="{{ 1 % 0 }}")


async def start(port: int, folder: str) -> core.HomeAssistant:
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    # The integration names these for its dialogues only.
    for name in ("http", "file_upload"):
        hass.config.components.add(name)
    assert await async_setup_component(hass, "homeassistant", {})
    await hass.async_start()
    flow = await hass.config_entries.flow.async_init("mqtt", context={"source": "user"})
    await hass.config_entries.flow.async_configure(flow["flow_id"], {"broker": "127.0.0.1", "port": port})
    return hass


async def main(port: int, folder: str) -> int:
    complaints = Complaints()
    logging.getLogger("homeassistant").addHandler(complaints)
    home = Home(await start(port, folder))
    try:
        for part in (thermostats, controls, channels):
            await part(home)
        entities = home.hass.states.async_all()
    finally:
        await home.hass.async_stop()
        print(*complaints.lines, sep="\n")
    print(
        f"Home Assistant {__version__}: {len(entities)} entities, {home.checks} states as expected, "
        f"{len(complaints.lines)} warnings or errors."
    )
    return bool(complaints.lines)


if __name__ == "__main__":
    sys.exit(asyncio.run(main(int(sys.argv[1]), sys.argv[2])))
