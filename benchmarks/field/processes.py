"""Chemistry, power, level and flow. Constants with no source named are round engineering figures."""

import math
from collections import deque

import numpy as np
from scipy.optimize import brentq

from benchmarks.field.scenario import DAY, HOUR, MINUTE, Plant, schedule


class Neutraliser(Plant):
    """pH in a stirred tank of acid, base and carbonate buffer: setpoint steps, then buffer upsets."""

    dt, duration, y_range, band, limits = 5.0, 8 * HOUR, (2, 12), 0.1, (5, 10)
    u_range, initial, noise, test = (0.0, 30.0), 15.6, 0.01, (15.3, 15.8, HOUR, 10 * MINUTE)

    def start(self):
        self.a, self.b, self.y = -4.32e-4, 5.28e-4, 7.0
        self.pipe = deque([7.0] * 2)

    def setpoint(self, t):
        return schedule(t / HOUR, [(0, 7.0), (2, 6.0), (2.5, 7.0), (3, 8.0), (3.5, 9.0), (4, 7.0)])

    def move(self, t, u, h):
        acid = schedule(t / HOUR, [(0, 16.6), (4.5, 15.6), (5, 16.6)])
        buffer = schedule(t / HOUR, [(0, 0.55), (5.5, 1.2), (6.25, 0.2), (7.25, 0.55)])
        total = acid + buffer + u
        share = -math.expm1(-h * total / 2900)
        self.a += share * ((3e-3 * acid - 3e-2 * buffer - 3.05e-3 * u) / total - self.a)
        self.b += share * ((3e-2 * buffer + 5e-5 * u) / total - self.b)

        def charge(ph):
            carbonate = (1 + 2 * 10 ** (ph - 10.25)) / (1 + 10 ** (6.35 - ph) + 10 ** (ph - 10.25))
            return self.a + 10 ** (ph - 14) - 10**-ph + self.b * carbonate

        self.pipe.append(brentq(charge, 0, 14, xtol=1e-6))
        self.y = self.pipe.popleft()


class ZeroExport(Plant):
    """Grid power under an 800 W inverter on a battery. Commands take 5 to 25 s; appliances come and go."""

    dt, duration, y_range, band = 5.0, DAY, (-1000, 3000), 30
    u_range, noise, test = (0.0, 800.0), 5.0, (200, 400, 120, 120)

    def start(self):
        self.output, self.limit, self.queue, self.clock, self.y = 0.0, 0.0, deque(), 0.0, 300.0
        self.delays = np.random.default_rng(self.rng.integers(1 << 30))
        times = np.arange(0, self.duration + 2 * self.dt, self.dt)
        self.loads = np.full(len(times), 150.0) + 90 * (times % 2700 < 900)
        for count, least, most, length in ((60, 40, 450, 900), (8, 1200, 2000, 180)):
            for begin in self.rng.uniform(0, self.duration, count):
                on = (times > begin) & (times < begin + self.rng.exponential(length))
                self.loads += on * self.rng.uniform(least, most)
        self.loads = np.full(len(times), 300.0) if self.calm else np.minimum(self.loads, 3000)
        self.load = self.y = self.loads[0]

    def available(self, t):
        return 800.0

    def setpoint(self, t):
        return 20.0

    def target(self, t):
        return max(20.0, self.load - self.available(t))

    def move(self, t, u, h):
        self.queue.append((self.clock + (15 if self.calm else self.delays.uniform(5, 25)), u))
        self.clock += h
        while self.queue and self.queue[0][0] < self.clock:
            self.limit = self.queue.popleft()[1]
        self.output += 0.8 * (min(self.limit, self.available(t + h)) - self.output)
        self.load = self.loads[round(t / h) + 1]
        self.y = self.load - self.output


class SolarExport(ZeroExport):
    """The same with no battery, for three days from 9 in the morning: the command does nothing at night."""

    duration, begins = 3 * DAY, 9

    def start(self):
        super().start()
        self.cloud = self.wander(0.3, 20 * MINUTE)

    def available(self, t):
        sun = max(math.cos((t / HOUR + self.begins - 13) * math.pi / 12) - 0.1, 0) * min(
            max(0.9 + self.cloud(t), 0.15), 1
        )
        return 800.0 if self.calm else min(1100 * sun, 800.0)


class SolarExportFromNight(SolarExport):
    """Installed in the evening."""

    begins = 20


class SurgeTank(Plant):
    """Level under an outlet pump, with 20 minutes of hold-up. The feed wanders and steps."""

    dt, duration, y_range, band, limits = 5.0, DAY, (0, 100), 3, (10, 90)
    initial, noise, test = 50.0, 0.3, (50, 55, 0, 300)

    def start(self):
        self.y, self.flow, self.drift = 50.0, 50.0, self.wander(3, 15 * MINUTE)
        self.steps = self.rng.uniform(-15, 15, 13) * (not self.calm)
        self.steps[0] /= 3

    def setpoint(self, t):
        return 50.0

    def move(self, t, u, h):
        self.flow += (u - self.flow) * -math.expm1(-h / 8)
        feed = 50 + self.drift(t) + self.steps[int(t / (2 * HOUR))]
        self.y = min(max(self.y + h * (feed - self.flow) / 1200, 0), 100)


class StickyFlow(Plant):
    """Flow through a valve with 4% of deadband plus stick, and a 2% slip."""

    dt, duration, y_range, band = 1.0, 4 * HOUR, (0, 100), 2
    initial, noise, test = 45.0, 0.4, (45, 55, 60, 40)

    def start(self):
        self.stem, self.way, self.pressure = 45.0, 0.0, self.wander(0.03, 10 * MINUTE)
        self.y, self.pipe = self.flow(0), deque([self.flow(0)])

    def flow(self, t):
        opening = 25 ** (self.stem / 100 - 1)
        return 105 * opening / math.sqrt(0.15 + 0.85 * opening**2) * (1 + self.pressure(t))

    def setpoint(self, t):
        return schedule(t / HOUR, [(0, 45.0), (1, 60.0), (1.5, 30.0), (2, 50.0), (3, 53.0)])

    def move(self, t, u, h):
        push, friction, stick = u - self.stem, 1.0, 3.0
        if self.calm:
            self.stem = u
        elif abs(push) > stick or push * self.way > friction + 0.05:
            self.way = math.copysign(1, push)
            self.stem = u - self.way * friction
        else:
            self.way = 0.0
        self.pipe.append(self.flow(t))
        self.y += (self.pipe.popleft() - self.y) * -math.expm1(-h / 4)


class Reactor(Plant):
    """An exothermic stirred-tank reactor (CSTR) on its cool branch, which ignites past 335 K."""

    dt, duration, y_range, band, limits = 3.0, 3 * HOUR, (300, 400), 0.5, (-math.inf, 360)
    u_range, initial, substeps, noise, test = (
        (280.0, 320.0),
        297.0,
        30,
        0.1,
        (297, 299, 20 * MINUTE, 6 * MINUTE),
    )
    levels = (322.0, 328.0, 318.0, 332.0)

    def start(self):
        self.c, self.y, self.jacket = 0.9143, 318.9, 297.0

    def setpoint(self, t):
        return self.levels[max(int((t - HOUR / 2) // (HOUR / 2)), 0) % 4]

    def move(self, t, u, h):
        feed, h = 350 + 3 * (t > HOUR and t % 1800 > 900), h / MINUTE
        burnt = self.c * -math.expm1(-h * 7.2e10 * math.exp(-8750 / self.y))
        self.jacket += (u - self.jacket) * h / 0.1
        self.c += h * (1 - self.c) - burnt
        self.y += h * (feed - self.y + 5e4 / 23900 * (self.jacket - self.y)) + 5e4 / 239 * burnt


SCENARIOS = (Neutraliser, ZeroExport, SolarExport, SolarExportFromNight, SurgeTank, StickyFlow, Reactor)
