"""A fourth dozen of plants, each in the units of its own field."""

import jax
import jax.numpy as jnp
import numpy as np

from .plant import Plant


def motorway_ramp_metering() -> Plant:
    """METANET traffic on 5 km of two-lane motorway, metered at two ramps that hold 60 cars each.
    Units are km, hours and vehicles, with densities per lane; inputs are the meters' rates.
    """
    n, dx, lanes, relaxation = 10, 0.5, 2, 18 / 3600
    ramps = np.eye(n)[:, [3, 6]]

    def desired(density: jax.Array) -> jax.Array:
        return 102 * jnp.exp(-((density / 33.5) ** 2) / 2)

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        density, speed, queues, time = y[:n], y[n:-3], y[-3:-1], y[-1]
        peak = jnp.exp(-(((time - 0.15) / 0.15) ** 2))
        released = u * jnp.tanh(queues / 5)
        merging = jnp.dot(ramps, released) / lanes
        filling = (merging - jnp.diff(density * speed, prepend=1500 + 200 * peak)) / dx
        ahead = jnp.diff(density, append=33.5 * jnp.tanh(density[-1] / 33.5)) / dx
        adapting = (desired(density) - speed - 60 * ahead / (density + 40)) / relaxation
        convected = speed * jnp.diff(speed, prepend=speed[0]) / dx
        arriving = np.array([350.0, 300.0]) + 450 * peak
        return jnp.concatenate([filling, adapting - convected, arriving - released, jnp.ones(1)])

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        vehicles = lanes * dx * jnp.sum(y[:n]) + 0.5 * jnp.sum(y[-3:-1])
        return vehicles + 3 * jnp.sum((1 - u / 1200) ** 2)

    def start(random: np.random.Generator) -> np.ndarray:
        bunch = np.exp(-(((np.arange(n) - random.uniform(5, 8)) / 1.5) ** 2))
        density = random.uniform(20, 26) + random.uniform(5, 25) * bunch
        speed = 102 * np.exp(-((density / 33.5) ** 2) / 2)
        return np.concatenate([density, speed, random.uniform(5, 35, 2), [0.0]])

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[200.0, 200.0],
        upper=[1200.0, 1200.0],
        horizon=0.5,
        steps=30,
        substeps=8,
        excess=lambda y: y[-3:-1] / 60 - 1,
    )


def fish_block_thawing() -> Plant:
    """Half of a 100 mm block of frozen fish, thawed with no part above 7 Celsius. Enthalpies are in
    kJ/kg and time in hours; inputs are the air's temperature and radio-frequency power in W/kg.
    """
    n, dx, density, latent, film = 10, 0.005, 1050.0, 240.0, 40.0

    def temperature(y: jax.Array) -> jax.Array:
        ice, water = 12 * jax.nn.softplus(-y / 12), 12 * jax.nn.softplus((y - latent) / 12)
        return -1.5 - ice / 2.2 + water / 3.6

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        celsius, thawed = temperature(y), jax.nn.sigmoid((y - latent / 2) / 50)
        conductivity = 1.6 - 1.1 * thawed
        inner = -(conductivity[1:] + conductivity[:-1]) / 2 * jnp.diff(celsius) / dx
        surface = (u[0] - celsius[0]) / (1 / film + dx / 2 / conductivity[0])
        conducted = -jnp.diff(inner, prepend=surface, append=0.0) / (density * dx)
        absorption = 1 + 0.5 * thawed  # water takes more of the field than ice
        return 3.6 * (conducted + u[1] * absorption / jnp.mean(absorption))

    def start(random: np.random.Generator) -> np.ndarray:
        core, warmed = random.uniform([-28, 0], [-16, 8])
        return 2.2 * (core + 1.5 + warmed * np.exp(-np.arange(n) / 2))

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: (u[1] / 20) ** 2 + 0.1 * ((u[0] - 15) / 10) ** 2,
        terminal=lambda y: 0.625 * jnp.mean(jax.nn.softplus((latent - y) / 15) ** 2),
        start=start,
        lower=[0.0, 0.0],
        upper=[25.0, 30.0],
        horizon=4.0,
        steps=32,
        substeps=20,
        excess=lambda y: (temperature(y)[::3] - 7) / 10,
    )


def gas_linepack() -> Plant:
    """Isothermal flow in a 200 km gas main, packed on cheap power for a town that needs 48 bar.
    Pressures are in bar, flows in kg/s and time in hours; the input is the compressor's flow.
    """
    n, dx, bore, sound, friction = 10, 20e3, 0.9, 360.0, 0.01
    area = np.pi * bore**2 / 4
    drag = friction * sound**2 / (2 * bore * area * 1e5)

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        pressure, flow, hour = y[:n], y[n:-1], y[-1]
        demand = 130 + 35 * jnp.cos(2 * np.pi * (hour - 15) / 24)
        packing = -(sound**2) / (area * dx * 1e5) * jnp.diff(flow, prepend=u[0], append=demand)
        loss = 2 * drag * flow * jnp.abs(flow) / (pressure[1:] + pressure[:-1])
        driving = -area * 1e5 * jnp.diff(pressure) / dx - loss
        return jnp.concatenate([3600 * packing, 3600 * driving, jnp.ones(1)])

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        megawatts = 0.7 * u[0] * ((y[0] / 35) ** 0.23 - 1)
        tariff = 0.08 + 0.025 * jnp.cos(2 * np.pi * (y[-1] - 14) / 24)  # thousands per MWh
        return tariff * megawatts + 0.3 * ((u[0] - 130) / 50) ** 2

    def start(random: np.random.Generator) -> np.ndarray:
        inlet, flow = random.uniform([57, 95], [65, 130])
        pressure = np.sqrt(inlet**2 - 2 * drag * flow**2 * dx * np.arange(n) / (area * 1e5))
        return np.concatenate([pressure, np.full(n - 1, flow), [0.0]])

    return Plant(
        dynamics=dynamics,
        running=running,
        terminal=lambda y: 0.2 * (jnp.mean(y[:n]) - 56) ** 2,
        start=start,
        lower=[60.0],
        upper=[200.0],
        horizon=24.0,
        steps=24,
        substeps=150,
        excess=lambda y: jnp.array([y[0] / 68 - 1, 1 - y[n - 1] / 48]),
    )


def epidemic_wards() -> Plant:
    """An SEIR outbreak, slowed by distancing and vaccination so that 50 beds suffice. States are
    people per 100,000 and time is in days; inputs are the cut in contacts and the daily uptake.
    """

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        susceptible, exposed, infectious, admitted = y
        infections = 0.4 * (1 - u[0]) * susceptible * infectious / 1e5
        return jnp.array(
            [
                -infections - 0.9 * u[1] * susceptible,
                infections - exposed / 4,
                exposed / 4 - infectious / 5,
                0.02 * infectious / 5 - admitted / 9,
            ]
        )

    def start(random: np.random.Generator) -> np.ndarray:
        susceptible, infectious = random.uniform([80e3, 100], [97e3, 500])
        shares = random.uniform([0.9, 0.01], [1.3, 0.03])
        return np.array([susceptible, shares[0] * infectious, infectious, shares[1] * infectious])

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: 10 * u[0] ** 2 + (u[1] / 0.006) ** 2 + 0.005 * y[3],
        terminal=lambda y: 0.002 * (y[1] + y[2]),
        start=start,
        lower=[0.0, 0.0],
        upper=[0.7, 0.008],
        horizon=140.0,
        steps=20,
        substeps=7,
        excess=lambda y: y[3:] / 50 - 1,
    )


def spaceplane_entry() -> Plant:
    """A winged orbiter that banks for cross-range while its nose takes at most 0.58 MW/m². States
    are height in km, speed in km/s, path angle and heading in radians, and cross-range in km. Time
    is in seconds; inputs are the angles of attack and bank in degrees.
    """
    radius, loading = 6371.0, 368.0  # km and kg/m²

    def air(y: jax.Array) -> jax.Array:
        return 1.225 * jnp.exp(-y[0] / 7.25)

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        height, speed, path, heading, across = y
        r, bank = radius + height, jnp.radians(u[1])
        gravity, force = 398600 / r**2, 500 * air(y) * speed**2 / loading
        lift = force * (0.0292 * u[0] - 0.207)
        drag = force * (0.0785 - 0.00616 * u[0] + 0.000621 * u[0] ** 2)
        level = speed * jnp.cos(path)
        curving = level / r * jnp.cos(heading) * jnp.tan(across / radius)
        return jnp.array(
            [
                speed * jnp.sin(path),
                -drag - gravity * jnp.sin(path),
                (lift * jnp.cos(bank) - gravity * jnp.cos(path)) / speed + level / r,
                lift * jnp.sin(bank) / level - curving,
                radius / r * level * jnp.sin(heading),
            ]
        )

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        trim = ((u[0] - 35) / 10) ** 2 + 0.2 * (u[1] / 60) ** 2
        return (trim + (jnp.degrees(y[2]) / 2) ** 2) / 800

    def start(random: np.random.Generator) -> np.ndarray:
        return random.uniform([75, 7.1, -0.012, -0.01, -20], [79, 7.35, -0.004, 0.01, 20])

    return Plant(
        dynamics=dynamics,
        running=running,
        terminal=lambda y: ((y[1] - 3) / 0.3) ** 2 + ((y[4] - 750) / 100) ** 2,
        start=start,
        lower=[25.0, 0.0],
        upper=[45.0, 80.0],
        horizon=800.0,
        steps=40,
        substeps=3,
        excess=lambda y: 0.183 * jnp.sqrt(air(y))[None] * y[1] ** 3 / 0.58 - 1,
    )


def container_crane() -> Plant:
    """A quay crane that carries and hoists a container, within 3 m/s of trolley speed and 4 degrees
    of sway. Units are metres, radians and seconds; inputs accelerate the trolley and the rope.
    """

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        _, speed, rope, paying, sway, swing = y
        torque = 9.81 * jnp.sin(sway) + u[0] * jnp.cos(sway) + 2 * paying * swing
        return jnp.array([speed, u[0], paying, u[1], swing, -torque / rope - 0.01 * swing])

    def miss(y: jax.Array) -> jax.Array:
        return (y[0] + y[2] * jnp.sin(y[4])) ** 2 + (y[2] * jnp.cos(y[4]) - 12) ** 2

    def terminal(y: jax.Array) -> jax.Array:
        return miss(y) + y[0] ** 2 + 4 * (y[1] ** 2 + y[3] ** 2 + (y[2] * y[5]) ** 2)

    def start(random: np.random.Generator) -> np.ndarray:
        return random.uniform([-50, 0, 18, 0, -0.02, -0.01], [-32, 0, 28, 0, 0.02, 0.01])

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: 0.005 * miss(y) + 2 * jnp.sum(u**2) + 50 * y[4] ** 2,
        terminal=terminal,
        start=start,
        lower=[-0.8, -0.5],
        upper=[0.8, 0.5],
        horizon=24.0,
        steps=40,
        substeps=3,
        excess=lambda y: jnp.array([y[1] / 3, y[4] / np.radians(4), -y[4] / np.radians(4)]) - 1,
    )


def drill_string() -> Plant:
    """Torsional waves in 2 km of drill pipe, whose sticking bit should turn at 12 rad/s.
    Twists are in radians, speeds in rad/s and time in seconds; the input is top torque in kN m.
    """
    n, dx, polar = 10, 200.0, 1.2e-5
    stiffness = 80e9 * polar / dx
    inertia = 7850 * polar * dx * np.r_[0.5, np.ones(n - 1), 0.5] + np.r_[900, np.zeros(n - 1), 120]

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        twist, speed = y[:n], y[n:]
        rock = jnp.tanh(speed[-1] / 0.8) * (4500 + 2500 / (1 + (speed[-1] / 5) ** 2))
        torque = -jnp.diff(stiffness * twist, prepend=1000 * u[0], append=rock) - 6 * speed
        return jnp.append(-jnp.diff(speed), torque / inertia)

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        return (y[-1] - 12) ** 2 + 0.3 * (y[n] - 12) ** 2 + 0.5 * (u[0] - 5.7) ** 2

    def start(random: np.random.Generator) -> np.ndarray:
        torque, top, bit = random.uniform([3500, 7, 1], [6500, 13, 18])
        speed = top + (bit - top) * np.sin(np.linspace(0, np.pi / 2, n + 1))
        return np.append(np.full(n, torque / stiffness), speed)

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[0.0],
        upper=[14.0],
        horizon=12.0,
        steps=40,
        substeps=12,
    )


def coastal_fishery() -> Plant:
    """A stock that grows and spreads along 200 km of coast, fished for profit from three ports.
    Units are tonnes per km, years and millions of euros; inputs are the boats from each port.
    """
    n, dx, spreading = 20, 10.0, 150.0
    x = (np.arange(n) + 0.5) * dx
    capacity = 80 + 60 * np.exp(-(((x - 70) / 40) ** 2))
    catchability = 0.015 * np.exp(-(((x[:, None] - np.array([35, 100, 170])) / 28) ** 2))

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        growth = 0.6 * y * (1 - y / capacity) * y / (y + 8)  # sparse fish breed poorly
        moving = spreading * jnp.diff(jnp.diff(y), prepend=0.0, append=0.0) / dx**2
        return growth + moving - jnp.dot(catchability, u) * y

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        landings = dx * jnp.dot(y, jnp.dot(catchability, u))
        revenue = 0.004 * landings / (1 + landings / 12000)
        return jnp.sum(0.04 * u + 0.0008 * u**2) - revenue

    def start(random: np.random.Generator) -> np.ndarray:
        depleted = random.uniform(0, 0.6) * np.exp(-(((x - random.uniform(30, 170)) / 35) ** 2))
        return random.uniform(0.2, 0.7) * capacity * (1 - depleted)

    return Plant(
        dynamics=dynamics,
        running=running,
        terminal=lambda y: -0.25 * dx * jnp.sum(y / (y + 50)),
        start=start,
        lower=[0.0, 0.0, 0.0],
        upper=[60.0, 60.0, 60.0],
        horizon=20.0,
        steps=20,
        substeps=6,
    )


def underfloor_heating() -> Plant:
    """Conduction in a 120 mm screed, charged by a heat pump to keep a room at 21 Celsius through a
    winter's day. Time is in hours and cost in cents per m²; the input is heat in W/m² of floor.
    """
    n, dx, conductivity, capacity, pipes = 10, 0.012, 1.4, 2.0e6, 6

    def outside(hour: jax.Array) -> jax.Array:
        return 1 + 4 * jnp.cos(2 * np.pi * (hour - 15) / 24)

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        screed, room, walls, hour = y[:n], y[-3], y[-2], y[-1]
        lead = screed[0] - room
        given = 8.92 * lead * (lead**2 + 0.1) ** 0.05
        down = jnp.diff(
            -conductivity * jnp.diff(screed) / dx, prepend=-given, append=0.25 * (screed[-1] - 10)
        )
        sun = 25 * jnp.exp(-(((hour - 12.5) / 2.5) ** 2))
        stored, lost = 8 * (room - walls), 1.1 * (room - outside(hour))
        air = (given + 3 + sun - stored - lost) / 40e3
        fabric = (stored - 0.7 * (walls - outside(hour))) / 250e3
        slab = (u[0] * np.eye(n)[pipes] - down) / (capacity * dx)
        return jnp.append(3600 * slab, jnp.array([3600 * air, 3600 * fabric, 1.0]))

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        water = y[pipes] + 0.12 * u[0]
        performance = 0.45 * (water + 273) / (water - outside(y[-1]) + 10)
        tariff = 0.028 + 0.01 * jnp.cos(2 * np.pi * (y[-1] - 16) / 24)  # cents per Wh
        return tariff * u[0] / performance + 0.1 * (y[-3] - 21) ** 2

    def start(random: np.random.Generator) -> np.ndarray:
        room, lead, lag = random.uniform([17, 0.5, 0.5], [21.5, 4, 2])
        return np.append(room + lead * np.linspace(1, 1.4, n), [room, room - lag, 0.0])

    return Plant(
        dynamics=dynamics,
        running=running,
        terminal=lambda y: 0.3 * (jnp.mean(y[:n]) - 25) ** 2,
        start=start,
        lower=[0.0],
        upper=[90.0],
        horizon=24.0,
        steps=24,
        substeps=32,
    )


def distillation_column() -> Plant:
    """A binary column of 16 stages, brought back to 97% purity at both ends with little steam.
    States are mole fractions and time is in minutes; inputs are boil-up and distillate in kmol/min.
    """
    n, feed_stage, volatility = 16, 7, 2.0  # counted from the reboiler
    holdup = np.r_[4.0, np.full(n - 2, 0.5), 3.0]
    feed, fraction = np.eye(n)[feed_stage], 0.5  # 1 kmol/min of saturated liquid

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        boilup, distillate = u
        vapour = volatility * y[:-1] / (1 + (volatility - 1) * y[:-1])
        liquid = boilup - distillate + (np.arange(1, n) <= feed_stage)
        rising = boilup * vapour - liquid * y[1:]
        net = jnp.diff(rising, prepend=-(1 - distillate) * y[0], append=distillate * y[-1])
        return (feed * fraction - net) / holdup

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        impurity = ((y[0] - 0.03) / 0.02) ** 2 + ((y[-1] - 0.97) / 0.02) ** 2
        return impurity + 0.3 * u[0] + 10 * (u[1] - 0.5) ** 2

    def start(random: np.random.Generator) -> np.ndarray:
        sharpness, shift = random.uniform([2.2, -0.7], [3.2, 0.7])
        return 1 / (1 + np.exp(-sharpness * np.linspace(-1, 1, n) - shift))

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[1.0, 0.3],
        upper=[3.2, 0.7],
        horizon=60.0,
        steps=30,
        substeps=36,
    )


def dc_microgrid() -> Plant:
    """A 380 V bus that a 12 kW constant-power load has just made unstable, steadied by a battery
    and its rectifier. Units are volts, amperes and ms; inputs are the two converters' set points.
    """
    inductance, resistance, capacitance, power = 2.0, 0.1, 1.0, 12e3  # mH, ohm, mF and W

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        line, bus, source, battery = y
        load = power * bus / (bus**4 + 150.0**4) ** 0.5  # which folds back in a brown-out
        return jnp.array(
            [
                (source - resistance * line - bus) / inductance,
                (line + battery - load) / capacitance,
                (u[0] - source) / 5,
                (u[1] - battery) / 0.5,
            ]
        )

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        return ((y[1] - 380) / 5) ** 2 + (u[1] / 8) ** 2 + ((u[0] - 383) / 15) ** 2

    def start(random: np.random.Generator) -> np.ndarray:
        line, bus, battery = random.uniform([3, 372, -4], [20, 388, 4])
        return np.array([line, bus, 380 + resistance * line, battery])

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[360.0, -15.0],
        upper=[410.0, 15.0],
        horizon=20.0,
        steps=40,
        substeps=4,
    )


def jet_lag() -> Plant:
    """Forger's circadian pacemaker, reset by timed light after a flight over three to eight zones.
    States are the oscillator's pair, the share of spent receptors and the local hour; the input is
    illuminance in lux.
    """
    frequency = np.pi / 12

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        x, partner, spent, _ = y
        activation = 0.05 * jnp.sqrt(u[0] / 9500) * (1 - spent)
        drive = 33.75 * activation * (1 - 0.4 * x) * (1 - 0.4 * partner)
        restoring = x * ((24 / (0.99669 * 24.2)) ** 2 + 0.55 * drive)
        return jnp.array(
            [
                frequency * (partner + drive),
                frequency * (0.23 * (partner - 4 / 3 * partner**3) - restoring),
                60 * (activation - 0.0075 * spent),
                1.0,
            ]
        )

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        phase = frequency * (y[3] - 16.5)  # the body is coolest at 04:30
        lag = (y[0] - jnp.cos(phase)) ** 2 + (y[1] + jnp.sin(phase)) ** 2
        night = jax.nn.sigmoid(6 * (jnp.cos(frequency * (y[3] - 3)) - 0.5))
        return lag + (0.1 + 0.4 * night) * u[0] / 2500

    def start(random: np.random.Generator) -> np.ndarray:
        zones = random.choice([-1, 1]) * random.uniform(3, 8)
        amplitude, spent, hour = random.uniform([0.9, 0.1, 8], [1.1, 0.5, 18])
        phase = frequency * (hour - zones - 16.5)
        return np.array([amplitude * np.cos(phase), -amplitude * np.sin(phase), spent, hour])

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[5.0],
        upper=[2500.0],
        horizon=96.0,
        steps=48,
        substeps=8,
    )
