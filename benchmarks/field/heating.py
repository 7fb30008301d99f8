"""Rooms, kilns and small heaters. Constants with no source named are round engineering figures."""

import math

import numpy as np

from benchmarks.field.scenario import DAY, HOUR, MINUTE, Cycler, Plant, schedule


class RadiatorRoom(Plant):
    """20 m2 with an oil-filled heater on a smart plug and a Zigbee sensor, from cold, for two winter weeks.

    Mass and its coupling to the air: 165 kJ/K and 15.5 W/K for each m2, as in a medium-weight building.
    """

    dt, duration, y_range, band, limits = MINUTE, 14 * DAY, (0, 40), 0.5, (-math.inf, 24)
    noise, quantum, on_change, relay = 0.02, 0.1, True, (15 * MINUTE, 2 * MINUTE, 2 * MINUTE)
    test = (30, 60, 10 * DAY, 3 * HOUR)
    power, emitter, emission, night, begins = 2000, 25e3, 40, 17, 8  # W, J/K, W/K, degrees, hour of the day

    def start(self):
        self.y = self.air = self.mass = self.source = 12.0
        self.weather, self.cloud = self.wander(3, 2 * DAY), self.wander(0.4, 5 * HOUR)

    def leak(self, t):
        return 25.0

    def hour(self, t):
        return (t / HOUR + self.begins) % 24

    def setpoint(self, t):
        return 21.0 if 6 <= self.hour(t) < 22 else self.night

    def move(self, t, u, h):
        hour, outside, sun, people = self.hour(t), 3.0, 0.0, 0.0
        if not self.calm:
            outside += self.weather(t) + 4 * math.cos((hour - 15) * math.pi / 12)
            sun = 600 * min(max(0.5 + self.cloud(t), 0.1), 1) * max(math.sin((hour - 8) * math.pi / 8), 0)
            sun, people = sun * (8 < hour < 16), 200.0 * (18 <= hour < 22)
        given, stored = self.emission * (self.source - self.air), 310 * (self.air - self.mass)
        self.source += h * (self.power * u / 100 - given) / self.emitter
        self.air += h * (given + 0.4 * sun + people - stored - self.leak(t) * (self.air - outside)) / 200e3
        self.mass += h * (stored + 0.6 * sun - 20 * (self.mass - outside)) / 3.3e6
        self.y += (self.air - self.y) * h / 240


class AiredRoom(RadiatorRoom):
    """The same, with a window wide open for 30 to 90 minutes each morning from the third day."""

    def start(self):
        super().start()
        self.airing = self.rng.uniform(0.5, 1.5, 15)

    def leak(self, t):
        return 25.0 + 300 * (t > 2 * DAY and 0 <= self.hour(t) - 9 < self.airing[int(t / DAY)])


class UnderfloorRoom(RadiatorRoom):
    """The same room over 6 cm of heated screed, which gives 10.8 W/m2K."""

    dt, substeps, relay, test = (
        5 * MINUTE,
        5,
        (30 * MINUTE, 5 * MINUTE, 5 * MINUTE),
        (30, 60, 20 * DAY, 12 * HOUR),
    )
    emitter, emission, night = 2.4e6, 216, 19


class House(Plant):
    """A heavy house under a modulating boiler, found a degree below its setpoint, with the heat off."""

    dt, duration, y_range, band, limits = 5 * MINUTE, 14 * DAY, (0, 40), 0.5, (16, 23)
    noise, quantum, test = 0.02, 0.1, (40, 60, 10 * DAY, 12 * HOUR)
    lag = 12 * HOUR

    def start(self):
        self.y, self.heat, self.pipe = 19.0, 0.0, 0.0
        self.weather, self.phase = self.wander(2, 2 * DAY), self.rng.uniform(0, 2 * math.pi)

    def setpoint(self, t):
        return 20.0

    def outside(self, t):
        return 5 + self.weather(t) + 4 * math.sin(2 * math.pi * t / DAY + self.phase)

    def flow(self, t, u):
        return u

    def move(self, t, u, h):
        self.heat += (self.pipe - self.heat) * -math.expm1(-h / 900)
        self.pipe = self.flow(t, u)
        self.y += ((5 if self.calm else self.outside(t)) + 0.3 * self.heat - self.y) * h / self.lag


class BoilerOutages(House):
    """A light flat whose boiler locks out for two to six hours on every third day. Nothing reports that."""

    lag, initial, limits, test = 3 * HOUR, 50.0, (-math.inf, 23), (40, 60, 4 * DAY, 6 * HOUR)

    def start(self):
        super().start()
        self.outages = self.rng.uniform(2, 6, 6) * HOUR

    def flow(self, t, u):
        return 0.0 if 0 < t % (3 * DAY) - 2.5 * DAY < self.outages[int(t / (3 * DAY))] else u


class DeadZoneValve(House):
    """A radiator valve that passes nothing until it is 35% open."""

    lag, limits, test = 3 * HOUR, (12, 23), (55, 70, 4 * DAY, 6 * HOUR)

    def flow(self, t, u):
        return max(u - 35, 0) / 0.65


class WarmSpell(House):
    """Ten days in which no heat is needed, between two cold weeks."""

    duration, lag, initial, limits = 24 * DAY, 6 * HOUR, 50.0, (16, math.inf)

    def scored(self, t):
        return not 7 * DAY < t < 18 * DAY

    def outside(self, t):
        return super().outside(t) + float(np.interp(t / DAY, (7, 8, 17, 18), (0, 19, 19, 0)))


class Kiln(Plant):
    """A 60 litre, 3.6 kW kiln: two glaze firings to 1200 degrees, 36 hours apart. Its gain falls sixfold."""

    dt, duration, y_range, band, limits = 10.0, 48 * HOUR, (0, 1300), 10, (-math.inf, 1215)
    substeps, noise, quantum, test = 2, 0.3, 0.25, (25, 35, 80 * HOUR, 30 * MINUTE)
    hours, degrees = (0, 1.25, 7.8, 9.8, 10.1), (20, 120, 1080, 1200, 1200)

    def start(self):
        self.y = self.element = self.chamber = self.brick = 20.0
        self.mains = self.wander(0.03, HOUR)

    def scored(self, t):
        return t % (36 * HOUR) < self.hours[-1] * HOUR

    def setpoint(self, t):
        return float(np.interp(t % (36 * HOUR) / HOUR, self.hours, self.degrees, right=20))

    def move(self, t, u, h):
        element, chamber = (self.element + 273) ** 4, (self.chamber + 273) ** 4
        given = 12 * (self.element - self.chamber) + 8e-9 * (element - chamber)
        soaked = 8 * (self.chamber - self.brick)
        self.element += h * (36 * u * (1 + self.mains(t)) - given) / 2500
        self.chamber += h * (given - soaked - 3e-10 * (chamber - 293**4)) / 18e3
        self.brick += h * (soaked - 0.9 * (self.brick - 20)) / 18e3
        self.y += (self.chamber - self.y) * h / 40


class Hotend(Plant):
    """Two prints of 40 minutes, with the fan and the filament coming and going. Marlin's MPC constants."""

    dt, duration, y_range, band, limits = 1.0, 100 * MINUTE, (0, 300), 2, (-math.inf, 225)
    substeps, noise, test = 4, 0.15, (25, 35, HOUR, 120)

    def start(self):
        self.y = self.block = self.cartridge = 22.0

    def scored(self, t):
        return t % HOUR < 40 * MINUTE

    def setpoint(self, t):
        return 210.0 if self.scored(t) else 0.0

    def move(self, t, u, h):
        printing = not self.calm and 5 * MINUTE < t % HOUR < 40 * MINUTE
        fan, feed = printing and t % 600 > 300, 5.0 * (printing and t % 240 > 120)
        loss = (0.097 if fan else 0.068) + 5.6e-3 * feed
        given = 0.8 * (self.cartridge - self.block)
        self.cartridge += h * (0.4 * u - given) / 1.7
        self.block += h * (given - loss * (self.block - 22)) / 15.0
        self.y += h * 0.22 * (self.block - self.y)


class RetunedHotend(Hotend):
    """An operator asks for a retune half a minute into the second heat-up."""

    requests = ((HOUR + 30, "retune", "now"),)


class Espresso(Plant):
    """A 0.3 litre brass boiler of 1100 W. Two spells of 90 minutes, with 60 ml shots from the 20th minute."""

    dt, duration, y_range, band, limits = 1.0, 7.5 * HOUR, (0, 160), 1, (-math.inf, 105)
    substeps, noise, quantum, test = 2, 0.03, 0.1, (5, 10, 6 * HOUR, 300)

    def start(self):
        self.y = self.element = self.water = self.shell = 20.0
        self.shots = 20 * MINUTE + np.cumsum(self.rng.uniform(4, 14, 9)) * MINUTE - 4 * MINUTE

    def scored(self, t):
        return t % (6 * HOUR) < 90 * MINUTE

    def setpoint(self, t):
        return 95.0 if self.scored(t) else 0.0

    def move(self, t, u, h):
        since = t % (6 * HOUR) - self.shots
        flow = 2.0 * (not self.calm and self.scored(t) and bool(((since > 0) & (since < 30)).any()))
        given, passed = 15 * (self.element - self.water), 50 * (self.water - self.shell)
        self.element += h * (11 * u - given) / 120
        self.water += h * (given - passed - 4.18 * flow * (self.water - 20)) / 1250
        self.shell += h * (passed - 0.8 * (self.shell - 20)) / 600
        self.y += h * (self.shell - self.y) / 6


class Fermenter(Plant):
    """23 litres of ale in a fridge: a 40 W heater above zero, and a cycled 150 W compressor below it.

    Pitched at 24 degrees; the yeast gives up to 15 W; then a warm rest and a cold crash.
    """

    dt, duration, y_range, band, limits = MINUTE, 14 * DAY, (-5, 35), 0.3, (0, 25)
    u_range, substeps, noise, quantum, test = (-100.0, 100.0), 2, 0.01, 0.0625, (0, -15, DAY, 8 * HOUR)

    def start(self):
        self.y = self.beer = 20.0 if self.calm else 24.0
        self.air = self.plate = 20.0
        self.compressor, self.switches = Cycler(20 * MINUTE, 3 * MINUTE, 5 * MINUTE), 0
        self.garage = self.wander(2, 2 * DAY)

    def setpoint(self, t):
        return schedule(t / DAY, [(0, 18.0), (5, 22.0), (9, 3.0)])

    def powers(self, u):
        return max(u, 0) / 100, max(-u, 0) / 100

    def move(self, t, u, h):
        heat, cool = self.powers(u)
        room, yeast = 20.0, 0.0
        if not self.calm:
            room += -3 + self.garage(t) + 3 * math.sin(2 * math.pi * t / DAY)
            yeast = 15 * math.exp(-(((t / DAY - 2) / 1.0) ** 2))
            cool, switched = self.compressor.step(t, cool, h)
            self.switches += switched
        drawn, passed = 10 * (self.air - self.plate), 6 * (self.air - self.beer)
        self.plate += h * (drawn - 150 * cool) / 2500
        self.air += h * (40 * heat - drawn - passed + 1.5 * (room - self.air)) / 6000
        self.beer += h * (passed + yeast) / 96e3
        self.y += h * (self.beer - self.y) / 120


SCENARIOS = (
    *(RadiatorRoom, AiredRoom, UnderfloorRoom, House, BoilerOutages, DeadZoneValve, WarmSpell),
    *(Kiln, Hotend, RetunedHotend, Espresso, Fermenter),
)
