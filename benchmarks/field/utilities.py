"""Water, air and drying. Constants are round engineering figures."""

import math
from collections import deque

import numpy as np

from benchmarks.field.scenario import DAY, HOUR, MINUTE, Plant, approach, schedule


class InstantWaterHeater(Plant):
    """A 24 kW flow heater for a row of showers. Its gain, lag and delay all go as one over the flow."""

    dt, duration, y_range, band, limits = 1.0, 2 * HOUR, (0, 80), 1, (-math.inf, 55)
    substeps, noise, quantum, test = 4, 0.05, 0.1, (50, 60, 5 * MINUTE, 90)
    # Litres: in the heater, and in each of the pipe's slices up to the sensor.
    volume, slice, slices = 0.8, 0.02, 25

    def start(self):
        self.y = self.water = 12.0
        self.power = self.passed = 0.0
        self.pipe = deque([12.0] * self.slices)
        self.flows = self.rng.uniform(5, 10, 25)  # litres a minute, for five minutes each
        self.inlet = self.wander(1, 20 * MINUTE)

    def setpoint(self, t):
        return schedule(t / HOUR, [(0, 40.0), (0.7, 43.0), (1.3, 38.0), (1.7, 41.0)])

    def move(self, t, u, h):
        flow = (7.5 if self.calm else self.flows[int(t / (5 * MINUTE))]) / MINUTE
        self.power = approach(self.power, 240 * u, h, 3)
        self.water += h * (self.power / 4180 + flow * (12 + self.inlet(t) - self.water)) / self.volume
        self.passed += h * flow
        while self.passed >= self.slice:
            self.passed -= self.slice
            self.pipe.append(self.water)
            self.pipe.popleft()
        self.y = approach(self.y, self.pipe[0], h, 2)


class AerationBasin(Plant):
    """Dissolved oxygen in activated sludge, in mg/l, from none. Transfer levels off with the air flow, and
    the uptake follows the day's sewage and a daily return of sludge liquor."""

    dt, duration, y_range, band, limits = 30.0, 4 * DAY, (0, 10), 0.2, (-math.inf, 5)
    substeps, noise, quantum, test = 6, 0.02, 0.01, (40, 48, 3 * HOUR, HOUR)

    def start(self):
        self.y = self.oxygen = self.air = 0.0
        self.strength, self.liquor = self.wander(0.1, 2 * HOUR), self.rng.uniform(9, 15, 5)

    def setpoint(self, t):
        return 2.0 if 7 <= (t / HOUR + 8) % 24 < 23 else 1.5

    def move(self, t, u, h):
        hour, demand = (t / HOUR + 8) % 24, 40.0  # mg/l an hour
        if not self.calm:
            demand *= 1 + 0.35 * math.sin((hour - 8) * math.pi / 12) + self.strength(t)
            demand += 12 * (0 < hour - self.liquor[int(t / DAY + 1 / 3)] < 1)
        self.air = approach(self.air, u, h, 40)
        transfer = 14 * -math.expm1(-self.air / 85) * (9 - self.oxygen)
        self.oxygen += h / HOUR * (transfer - demand * self.oxygen / (0.3 + self.oxygen))
        self.y = approach(self.y, self.oxygen, h, 60)


class BoosterPump(Plant):
    """Pressure in bar behind a variable-speed pump, a check valve and a vessel. Head goes as the square of
    the speed, so that nothing flows below a speed that depends on the pressure. Taps open and close."""

    dt, duration, y_range, band, limits = 1.0, 3 * HOUR, (0, 10), 0.1, (-math.inf, 6)
    substeps, noise, test = 10, 0.01, (70, 75, 5 * MINUTE, MINUTE)

    def start(self):
        self.y, self.speed, self.mains = 1.5, 0.0, self.wander(0.15, 10 * MINUTE)
        self.taps = np.clip(0.9 + 0.35 * self.rng.standard_normal(91), 0.25, 1.5)  # two minutes each

    def setpoint(self, t):
        return schedule(t / HOUR, [(0, 4.0), (1.2, 4.5), (2.2, 3.5)])

    def move(self, t, u, h):
        # The drive takes ten seconds over its range. Flows are litres a second.
        self.speed += min(max(u / 100 - self.speed, -h / 10), h / 10)
        spare = 1.5 + self.mains(t) + 6 * self.speed**2 - self.y
        pumped = math.sqrt(max(spare, 0) / 0.22 + 0.25) - 0.5
        drawn = (0.9 if self.calm else self.taps[int(t / (2 * MINUTE))]) * math.sqrt(self.y)
        # 100 litres of gas at 2.5 bar absolute, at a steady temperature.
        self.y = max(self.y + h * (pumped - drawn) * (self.y + 1) ** 2 / 250, 0.0)


class Classroom(Plant):
    """Carbon dioxide in ppm in 200 m3, under a fan of 1000 m3/h, for five school days. More command lowers
    it, by less the nearer it is to the outdoor level; and with the room empty there is nothing to control."""

    dt, duration, y_range, band, limits = MINUTE, 5 * DAY, (400, 2400), 50, (-math.inf, 1500)
    substeps, noise, quantum, test = 2, 8.0, 1.0, (55, 70, 4 * HOUR, 90 * MINUTE)

    def start(self):
        self.y = self.air = 420.0
        self.fan, self.pupils = 0.0, self.rng.integers(14, 29, (6, 24))

    def hour(self, t):
        return (t / HOUR + 7.5) % 24

    def scored(self, t):
        return 8.5 <= self.hour(t) < 16

    def setpoint(self, t):
        return 1000.0

    def move(self, t, u, h):
        hour = self.hour(t)
        people = 21 if self.calm else self.pupils[int(t / DAY), int(hour)] * (8 <= hour < 16)
        if not self.calm and hour % 1 > 5 / 6:
            people /= 3
        self.fan = approach(self.fan, 10 * u, h, 30)
        # Each breathes out 18 litres an hour, and the room leaks 40 m3 an hour.
        self.air += h / HOUR * (18e3 * people - (40 + self.fan) * (self.air - 420)) / 200
        self.y = approach(self.y, self.air, h, 120)


class BeltDryer(Plant):
    """Moisture in percent after twelve minutes on a belt and three more to the gauge. Steam lowers it, ever
    less as it dries. The feed changes with each lot, and the dryer starts cold and full."""

    dt, duration, y_range, band, limits = 30.0, 2 * DAY, (0, 40), 0.5, (6, math.inf)
    noise, test = 0.12, (50, 58, 3 * HOUR, HOUR)
    cells, carried = 24, 6

    def start(self):
        self.y, self.heat = 30.0, 0.0
        self.belt, self.chute = np.full(self.cells, 30.0), deque([30.0] * self.carried)
        self.lots, self.feed = self.rng.uniform(-3, 3, 13) * (not self.calm), self.wander(0.6, HOUR)

    def setpoint(self, t):
        return schedule(t / HOUR, [(0, 12.0), (14, 10.0), (27, 14.0), (38, 12.0)])

    def move(self, t, u, h):
        self.heat = approach(self.heat, u / 100, h, 4 * MINUTE)
        self.chute.append(self.belt[-1])
        self.y = self.chute.popleft()
        self.belt = np.r_[30 + self.lots[int(t / (4 * HOUR))] + self.feed(t), self.belt[:-1]]
        # The falling-rate period: drying goes as the water above the equilibrium of 4%.
        self.belt = 4 + (self.belt - 4) * math.exp(-2.2 * self.heat / self.cells)


class PoolChlorine(Plant):
    """Free chlorine in mg/l in an outdoor pool of 300 m3, from nearly none. The dose takes ten minutes to
    the inlets and then mixes. Sunlight and bathers use it up, and nothing else can take it out."""

    dt, duration, y_range, band, limits = 2 * MINUTE, 10 * DAY, (0, 5), 0.1, (-math.inf, 3)
    noise, quantum, test = 0.01, 0.01, (25, 35, 3 * DAY, 6 * HOUR)

    def start(self):
        self.y = self.inlets = self.bulk = 0.2
        self.pipe, self.cloud = deque([0.0] * 5), self.wander(0.3, 4 * HOUR)
        self.bathers = self.rng.uniform(0.05, 0.25, 11)

    def setpoint(self, t):
        return 1.5

    def move(self, t, u, h):
        hour, decay, used = (t / HOUR + 6) % 24, 0.15, 0.0  # an hour, and mg/l an hour
        if not self.calm:
            sun = max(math.sin((hour - 6) * math.pi / 14), 0) * min(max(0.7 + self.cloud(t), 0.2), 1)
            decay, used = 0.04 + 0.3 * sun * (hour > 6), self.bathers[int(t / DAY + 0.25)] * (11 < hour < 18)
        self.pipe.append(u)
        # The pump gives 270 g an hour. A fifth of the pool lies about the inlets.
        dosed, mixed = 0.009 * self.pipe.popleft(), 3 * (self.inlets - self.bulk)
        self.inlets += h / HOUR * (5 * dosed - mixed - decay * self.inlets)
        self.bulk += h / HOUR * (mixed / 4 - decay * self.bulk - used * self.bulk / (0.1 + self.bulk))
        self.y = approach(self.y, self.bulk, h, 3 * MINUTE)


SCENARIOS = (InstantWaterHeater, AerationBasin, BoosterPump, Classroom, BeltDryer, PoolChlorine)
