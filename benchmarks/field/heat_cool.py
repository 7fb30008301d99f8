"""Plants with very unequal heating and cooling. Above zero the command heats, and below zero it cools.

Constants are round engineering figures. The rivals are tuned on the stronger side, to be stable on both.
"""

import math

from benchmarks.field.scenario import HOUR, MINUTE, Plant, schedule


class ExtruderZone(Plant):
    """A barrel zone with a 3 kW band heater, and water that takes eight times as much and acts sooner.

    It is heated from cold. The screw's friction first calls for cooling after three hours.
    """

    dt, duration, y_range, band, limits = 5.0, 10 * HOUR, (0, 300), 2, (-math.inf, 215)
    u_range, noise, quantum, test = (-100.0, 100.0), 0.05, 0.1, (-5, -8, 6 * HOUR, 10 * MINUTE)
    friction = ((0, 0), (3, 2500), (4.5, 1200), (5.5, 3500), (7, 0), (8, 2000))  # hours, W

    def start(self):
        self.y = self.barrel = self.band_heater = 20.0
        self.drawn, self.feed = 0.0, self.wander(0.1, 10 * MINUTE)

    def scored(self, t):
        return t > HOUR

    def setpoint(self, t):
        return schedule(t / HOUR, [(0, 200.0), (6, 190.0), (9, 200.0)])

    def move(self, t, u, h):
        shear = 2500 if self.calm else schedule(t / HOUR, self.friction) * (1 + self.feed(t))
        given = 25 * (self.band_heater - self.barrel)
        self.drawn += (1.35 * max(-u, 0) * (self.barrel - 20) - self.drawn) * h / 20
        self.band_heater += h * (30 * max(u, 0) - given) / 2000
        self.barrel += h * (given + shear - self.drawn - 6 * (self.barrel - 20)) / 30e3
        self.y += (self.barrel - self.y) * h / 25


class Incubator(Plant):
    """A cabinet with a 300 W fan heater, and a 40 W Peltier cooler behind a heavy heat sink.

    It starts just below the room's temperature, so the weak side is needed first, and at little load.
    """

    dt, duration, y_range, band, limits = 10.0, 24 * HOUR, (0, 60), 0.3, (-math.inf, 42)
    u_range, noise, quantum, test = (-100.0, 100.0), 0.02, 0.01, (5, 10, 12 * HOUR, 20 * MINUTE)

    def start(self):
        self.y = self.air = 22.0
        self.heat = self.drawn = 0.0
        self.room = self.wander(1.5, 3 * HOUR)

    def setpoint(self, t):
        return schedule(t / HOUR, [(0, 20.0), (8, 25.0), (12, 37.0), (16, 30.0), (19, 21.0)])

    def move(self, t, u, h):
        self.heat += (3 * max(u, 0) - self.heat) * h / 40
        self.drawn += (0.4 * max(-u, 0) - self.drawn) * h / 200
        self.air += h * (self.heat - self.drawn + 3 * (22 + self.room(t) - self.air)) / 6000
        self.y += (self.air - self.y) * h / 30


class SupplyAir(Plant):
    """An air handler: a hot coil worth 35 degrees, a slower cold one worth 12, and 30 seconds of duct.

    It has little inertia, and starts on a frosty morning at half its heating. The afternoon is warm.
    """

    dt, duration, y_range, band, limits = 5.0, 10 * HOUR, (0, 50), 0.5, (10, 26)
    u_range, initial, noise, quantum, test = (-100.0, 100.0), 50.0, 0.03, 0.1, (40, 50, HOUR, 10 * MINUTE)

    def start(self):
        self.hot, self.cold, self.gusts = 17.5, 0.0, self.wander(0.7, 10 * MINUTE)
        self.y, self.duct = 15.5, [15.5] * 6

    def setpoint(self, t):
        return 18.0

    def move(self, t, u, h):
        outside = -2 if self.calm else 12 - 14 * math.cos(math.pi * t / (7 * HOUR)) + self.gusts(t)
        self.hot += (0.35 * max(u, 0) - self.hot) * h / 50
        self.cold += (0.12 * max(-u, 0) - self.cold) * h / 120
        self.duct.append(outside + self.hot - self.cold)
        self.y += (self.duct.pop(0) - self.y) * h / 20
