"""Plants on which nothing in the service was tuned. Constants are round engineering figures."""

import math
from collections import deque

import numpy as np

from benchmarks.field.scenario import DAY, HOUR, MINUTE, Plant, approach, schedule


class SousVide(Plant):
    """12 litres of tap water under a switched 1 kW element. Chilled food goes in every three hours."""

    dt, duration, y_range, band, limits = 5.0, 12 * HOUR, (0, 100), 0.3, (-math.inf, 67)
    substeps, noise, quantum, relay = 2, 0.02, 0.0625, (30.0, 2.0, 2.0)
    test = (15, 30, 24 * HOUR, 20 * MINUTE)

    def start(self):
        self.y = self.water = self.element = self.food = 15.0
        self.portions, self.batch = self.rng.uniform(0.5, 2.5, 5), 0

    def setpoint(self, t):
        return schedule(t / HOUR, [(0, 56.0), (4.5, 60.0), (8, 64.0)])

    def move(self, t, u, h):
        batch = 0 if self.calm else int((t / HOUR + 1.5) / 3)
        if batch != self.batch:
            self.batch, self.food = batch, 5.0
        soaked = 6 * self.portions[batch] * (self.water - self.food) * (batch > 0)
        given = 30 * (self.element - self.water)
        self.element += h * (10 * u - given) / 600
        self.water += h * (given - soaked - 4 * (self.water - 20)) / 50e3
        self.food += h * soaked / (3500 * self.portions[batch])
        self.y = approach(self.y, self.water, h, 12)


class ColdStore(Plant):
    """A 40 m3 chiller room with a 4 kW inverter compressor, from warm. Its door is opened through the
    day, and the evaporator is defrosted for 20 minutes twice a day, which nothing reports."""

    dt, duration, y_range, band, limits = 30.0, 4 * DAY, (-10, 30), 0.5, (0, math.inf)
    substeps, noise, quantum, test = 3, 0.03, 0.1, (30, 45, 4 * DAY, 2 * HOUR)

    def start(self):
        self.y = self.air = self.goods = self.coil = 16.0
        self.openings, self.outside = self.rng.random(4 * 288 + 1) < 0.06, self.wander(2, 6 * HOUR)

    def setpoint(self, t):
        return 3.0

    def move(self, t, u, h):
        hour, leak = (t / HOUR + 9) % 24, 60.0
        if not self.calm:
            leak += 150 * (7 < hour < 18 and self.openings[int(t / (5 * MINUTE))])
            u *= hour % 12 > 1 / 3
        drawn, stored = 400 * (self.air - self.coil), 200 * (self.goods - self.air)
        # The compressor lifts less from a colder coil.
        self.coil += h * (drawn - 40 * u * (1 + 0.03 * self.coil)) / 30e3
        self.air += h * (leak * (22 + self.outside(t) - self.air) + stored - drawn) / 150e3
        self.goods -= h * stored / 1.2e6
        self.y = approach(self.y, self.air, h, 60)


class Humidifier(Plant):
    """Relative humidity in a 120 m3 workshop under a 2 kg/h steam humidifier, whose cylinder must boil
    first. The timber in it takes up moisture, and the ventilation doubles by day."""

    dt, duration, y_range, band, limits = MINUTE, 7 * DAY, (0, 100), 2, (-math.inf, 65)
    substeps, noise, quantum, test = 2, 0.15, 0.1, (25, 35, 4 * DAY, 2 * HOUR)

    def start(self):
        self.y = self.air = self.timber = 25.0
        self.boiling, self.outside = 0.0, self.wander(4, 8 * HOUR)

    def setpoint(self, t):
        return schedule(t / DAY, [(0, 50.0), (2.5, 45.0), (5, 52.0)])

    def move(self, t, u, h):
        changes = 1.5 if self.calm else 2.0 if 7 < (t / HOUR + 10) % 24 < 17 else 1.0
        self.boiling = approach(self.boiling, u, h, 4 * MINUTE)
        # Saturated, the air holds 2 kg. The first 8% of power only keeps the cylinder hot.
        steam, taken = max(self.boiling - 8, 0) / 0.92, 0.8 * (self.air - self.timber)
        self.air += h / HOUR * (steam - changes * (self.air - 25 - self.outside(t)) - taken)
        self.timber += h / HOUR * taken / 8
        self.y = approach(self.y, min(self.air, 100), h, 90)


class Conveyor(Plant):
    """The speed in rpm of a DC drive with dry friction, from rest. Crates come onto the belt and leave it."""

    dt, duration, y_range, band, limits = 0.1, 20 * MINUTE, (0, 3000), 30, (-math.inf, 2400)
    substeps, noise, test = 4, 4.0, (50, 60, 60, 15)

    def start(self):
        self.y = self.speed = 0.0
        self.crates = self.rng.integers(0, 4, 61)  # for 20 seconds each

    def setpoint(self, t):
        return schedule(t / MINUTE, [(0, 1500.0), (6, 900.0), (11, 2000.0), (16, 1400.0)])

    def move(self, t, u, h):
        crates = 1.5 if self.calm else self.crates[int(t / 20)]
        # Torques are given as the speed that they would cost.
        torque = 32 * u - self.speed - 200 - 90 * crates
        self.speed = max(self.speed + h * torque / (1.5 + 0.4 * crates), 0.0)
        self.y = approach(self.y, self.speed, h, 0.15)


class MixingValve(Plant):
    """The flow temperature of a floor circuit behind a three-way valve that takes two minutes over its
    stroke. The boiler cycles between 55 and 70 degrees, and the setpoint follows the weather."""

    dt, duration, y_range, band, limits = 10.0, 2 * DAY, (0, 80), 1, (-math.inf, 50)
    substeps, noise, quantum, test = 2, 0.05, 0.1, (30, 40, 12 * HOUR, 10 * MINUTE)

    def start(self):
        self.y = self.floor = 18.0
        self.stem, self.pipe = 0.0, deque([18.0] * 4)
        self.cycle, self.weather = self.rng.uniform(25, 45) * MINUTE, self.wander(2, 6 * HOUR)

    def setpoint(self, t):
        return round(36 + self.weather(t // HOUR * HOUR) - 5 * ((t / HOUR + 8) % 24 > 22), 1)

    def move(self, t, u, h):
        boiler = 62.5 if self.calm else 55 + 30 * abs(t / self.cycle % 1 - 0.5)
        self.stem += min(max(u / 100 - self.stem, -h / 120), h / 120)
        back, share = self.floor + 0.3 * (self.y - self.floor), self.stem**1.5
        self.pipe.append(share * boiler + (1 - share) * back)
        self.y = approach(self.y, self.pipe.popleft(), h, 30)
        self.floor += h * (2 * (self.y - self.floor) - 2.5 * (self.floor - 20)) / (8 * HOUR)


class ConicalTank(Plant):
    """The level in cm of a cone that drains through an orifice, from nearly empty. Its lag grows sevenfold
    from the lowest setpoint to the highest, and a second drain is opened now and then."""

    dt, duration, y_range, band, limits = 2.0, 6 * HOUR, (0, 100), 1, (-math.inf, 85)
    substeps, noise, test = 8, 0.15, (55, 60, 2 * HOUR, 10 * MINUTE)

    def start(self):
        self.y, self.flow, self.drains = 5.0, 0.0, self.rng.random(37) < 0.3  # for ten minutes each

    def setpoint(self, t):
        return schedule(t / HOUR, [(0, 50.0), (1.2, 70.0), (2.4, 30.0), (3.5, 60.0), (4.8, 35.0)])

    def move(self, t, u, h):
        orifice = 30 * (1 + 0.15 * (not self.calm and self.drains[int(t / (10 * MINUTE))]))
        self.flow = approach(self.flow, 4 * u, h, 4)  # ml a second
        area = np.pi * (2 + 0.25 * self.y) ** 2
        self.y = min(max(self.y + h * (self.flow - orifice * math.sqrt(self.y)) / area, 0.0), 100.0)


SCENARIOS = (SousVide, ColdStore, Humidifier, Conveyor, MixingValve, ConicalTank)
