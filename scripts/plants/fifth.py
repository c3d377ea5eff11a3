"""A fifth dozen of plants, each in the units of its own field."""

import jax
import jax.numpy as jnp
import numpy as np

from .plant import Plant


def clay_preloading() -> Plant:
    """Consolidation of 8 m of soft clay under a 6 m embankment, with a safety factor of 1.3 kept.
    States are excess pore pressures in kPa in the upper half, and the fill's height in metres. Time
    is in months; inputs are the rate of filling and the vacuum at the drained faces in kPa.
    """
    n, dx, weight, consolidation, compression = 12, 1 / 3, 19.0, 0.3, 0.12
    virgin = 45.0  # the effective stress before any work

    def stress(y: jax.Array) -> jax.Array:
        return virgin + weight * y[n] - y[:n]

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        stiffness = stress(y) / virgin
        permeability = stiffness**-0.8
        inner = (permeability[1:] + permeability[:-1]) / 2 * jnp.diff(y[:n]) / dx
        drained = permeability[0] * (y[0] + u[1]) / (dx / 2)
        seepage = jnp.diff(inner, prepend=drained, append=0.0) / dx
        return jnp.append(weight * u[0] + consolidation * stiffness * seepage, u[0])

    def terminal(y: jax.Array) -> jax.Array:
        to_settle = 8 * compression * jnp.mean(jnp.log((virgin + weight * 6) / stress(y)))
        return ((y[n] - 6) / 0.25) ** 2 + (to_settle / 0.1) ** 2

    def excess(y: jax.Array) -> jax.Array:
        strength = 0.27 * jnp.mean(stress(y))
        return (1.3 * weight * y[n:]) / (5.14 * strength) - 1

    def start(random: np.random.Generator) -> np.ndarray:
        height, drained_depth = random.uniform([0.5, 0.3], [2.0, 1.5])
        depth = (np.arange(n) + 0.5) * dx
        return np.append(weight * height * np.tanh(depth / drained_depth), height)

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: 0.5 * u[0] ** 2 + 0.4 * (u[1] / 60) ** 2,
        terminal=terminal,
        start=start,
        lower=[0.0, 0.0],
        upper=[0.6, 70.0],
        horizon=30.0,
        steps=30,
        substeps=12,
        excess=excess,
    )


def particulate_filter() -> Plant:
    """Soot burnt out of a 3 litre diesel filter whose four probes must stay under 700 Celsius.
    States are wall temperatures, soot in g/l and the temperature of the catalyst upstream. Time is
    in seconds; inputs are the post-injected fuel and the exhaust's flow, both in g/s.
    """
    n, litres, capacity, specific_heat = 10, 0.3, 650.0, 1.1  # per cell, J/(l K) and J/(g K)

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        wall, soot, catalyst = y[:n], y[n:-1], y[-1]
        fuel, flow = u
        oxygen = 0.14 - 3.4 * fuel / flow
        kinetic = 0.04 * jnp.exp(18000 * (1 / 873 - 1 / (wall + 273)))
        burning = oxygen * soot * kinetic / (1 + kinetic / 0.5)  # diffusion caps the rate
        carried = -flow * specific_heat * jnp.diff(wall, prepend=catalyst) / litres
        conducted = 10 * jnp.diff(jnp.diff(wall), prepend=0.0, append=0.0)
        heating = (carried + conducted + 28e3 * burning - 0.3 * (wall - 30)) / capacity
        lit = (40e3 * fuel + flow * specific_heat * (300 - catalyst)) / 700
        return jnp.concatenate([heating, -burning, lit[None]])

    def start(random: np.random.Generator) -> np.ndarray:
        wall, soot, skew = random.uniform([260, 6, 0], [380, 10, 0.3])
        along = np.linspace(-1, 1, n)
        return np.concatenate([wall - 10 * along, soot * (1 + skew * along), [wall + 15]])

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: u[0] + 0.05 * ((u[1] - 32) / 10) ** 2,
        terminal=lambda y: 25 * jnp.mean(y[n:-1] ** 2),
        start=start,
        lower=[0.0, 22.0],
        upper=[0.45, 45.0],
        horizon=480.0,
        steps=40,
        substeps=8,
        excess=lambda y: (y[:n:3] - 700) / 500,
    )


def beach_nourishment() -> Plant:
    """The one-line model of 4.8 km of eroding shore, fed with sand to keep 35 m before a town.
    States are the beach's widths in metres, time is in years and cost in millions of euros; inputs
    are thousands of cubic metres a year at three sites.
    """
    n, dx, depth, drift, retreat = 16, 300.0, 8.0, 3e5, 1.0
    x, faces = (np.arange(n) + 0.5) * dx, np.arange(n + 1) * dx
    waves = 0.15 + 0.04 * np.tanh((faces - 2400) / 900)  # the breakers' angle, in radians
    sites = np.exp(-(((x[:, None] - np.array([1300, 2400, 3500])) / 350) ** 2))
    sites = 1000 * sites / sites.sum(axis=0)
    property_at_risk = 0.05 + np.exp(-(((x - 2400) / 1000) ** 2))

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        facing = jnp.arctan(jnp.pad(jnp.diff(y), 1) / dx)
        transport = drift * jnp.sin(2 * (waves - facing))
        offshore = retreat * jnp.exp((y - 40) / 40)  # a wide berm loses more to storms
        return (jnp.dot(sites, u) - jnp.diff(transport)) / (depth * dx) - offshore

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        damage = 0.2 * jnp.dot(property_at_risk, jnp.exp(-y / 15))
        return jnp.sum(0.008 * u + 1e-4 * u**2) + damage

    def start(random: np.random.Generator) -> np.ndarray:
        width, swing, phase = random.uniform([37, 0, 0], [50, 6, 2 * np.pi])
        return width + swing * np.cos(2 * np.pi * x / 3600 + phase)

    return Plant(
        dynamics=dynamics,
        running=running,
        terminal=lambda y: 0.005 * jnp.mean((y - 40) ** 2),
        start=start,
        lower=[0.0, 0.0, 0.0],
        upper=[80.0, 80.0, 80.0],
        horizon=25.0,
        steps=25,
        substeps=4,
        excess=lambda y: 1 - y[5:11] / 35,
    )


def hill_time_trial() -> Plant:
    """A cyclist who rides ten minutes of a hilly 7 km course within her anaerobic reserve.
    States are distance in km, speed in m/s and the reserve in kJ; the input is power in watts. The
    cost is the metres still to go, with a charge for uneven effort.
    """
    mass, drag, rolling, critical, reserve = 70.0, 0.15, 0.004, 260.0, 18.0

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        distance, speed, left = y
        grade = 0.015 + 0.035 * jnp.sin(2 * np.pi * distance / 2.4)
        force = 0.975 * u[0] / speed - drag * speed**2 - mass * 9.81 * (grade + rolling)
        above = 10 * jax.nn.softplus((u[0] - critical) / 10)
        below = above - (u[0] - critical)
        return jnp.array(
            [speed / 1000, force / mass, (below * (1 - left / reserve) - above) / 1000]
        )

    def start(random: np.random.Generator) -> np.ndarray:
        return random.uniform([0, 6, 9], [0.6, 11, 18])

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: 0.1 * ((u[0] - critical) / 100) ** 2,
        terminal=lambda y: 1000 * (7 - y[0]),
        start=start,
        lower=[80.0],
        upper=[500.0],
        horizon=600.0,
        steps=40,
        substeps=8,
        excess=lambda y: -y[2:] / reserve,
    )


def anaerobic_digester() -> Plant:
    """The two-step AM2 digester, started up for methane with fatty acids under 20 mmol/l. States
    are acidogens, methanogens and substrate in g/l, and the acids. Time is in days; inputs are the
    dilution rate and a dose of glycerol in g/l a day.
    """

    def growth(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        return 1.2 * y[2] / (y[2] + 7.1), 0.74 * y[3] / (y[3] + 9.28 + y[3] ** 2 / 256)

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        acidogens, methanogens, substrate, acids = y
        souring, gassing = growth(y)
        return jnp.array(
            [
                (souring - 0.5 * u[0]) * acidogens,
                (gassing - 0.5 * u[0]) * methanogens,
                u[0] * (9 - substrate) + u[1] - 42.14 * souring * acidogens,
                u[0] * (70 - acids) + 116.5 * souring * acidogens - 268 * gassing * methanogens,
            ]
        )

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        methane = 0.0224 * 453 * growth(y)[1] * y[1]  # litres a day from each litre
        discharged = u[0] * (y[2] + 0.064 * y[3])
        return 0.05 * discharged + 0.02 * u[1] + 0.01 * u[1] ** 2 - methane

    def start(random: np.random.Generator) -> np.ndarray:
        return random.uniform([0.1, 0.04, 0.5, 5], [0.4, 0.15, 3, 12])

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[0.02, 0.0],
        upper=[1.2, 4.0],
        horizon=20.0,
        steps=40,
        substeps=8,
        excess=lambda y: y[3:] / 20 - 1,
    )


def insulin_after_meal() -> Plant:
    """A pump that covers a meal in type 1 diabetes, with at most 4 units of insulin under the skin.
    States are that depot, plasma insulin in mU/l, its effect per minute, glucose in mg/dl and grams
    of carbohydrate in stomach and gut. Time is in minutes; the input is in units an hour.
    """
    basal, clearance, sensitivity, volume, digestion = 1.47, 2.01, 8.1e-4, 253.0, 45.0

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        depot, plasma, effect, glucose, stomach, gut = y
        return jnp.array(
            [
                u[0] / 60 - depot / 49,
                (1000 * depot / 49 / clearance - plasma) / 47,
                0.0106 * (sensitivity * plasma - effect),
                1.33 + 1000 * gut / (digestion * volume) - (0.0022 + effect) * glucose,
                -stomach / digestion,
                (stomach - gut) / digestion,
            ]
        )

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        risk = 10 * (1.509 * (jnp.log(y[3]) ** 1.084 - 5.381)) ** 2  # Kovatchev's index
        return (risk + 0.02 * (u[0] - basal) ** 2) / 60

    def start(random: np.random.Generator) -> np.ndarray:
        share, glucose, meal = random.uniform([0.8, 100, 55], [1.2, 180, 100])
        plasma = 1000 * share * basal / 60 / clearance
        return np.array([share * basal * 49 / 60, plasma, sensitivity * plasma, glucose, meal, 0])

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[0.0],
        upper=[20.0],
        horizon=360.0,
        steps=36,
        substeps=2,
        excess=lambda y: y[:1] / 4 - 1,
    )


def wafer_anneal() -> Plant:
    """A 200 mm silicon wafer, ramped evenly to 1000 Celsius and held there by three rings of lamps.
    States are the temperatures of twelve annuli and the recipe's set point. Time is in seconds;
    inputs are the rings' absorbed powers in kW.
    """
    n, radius, thickness, radiating = 12, 0.1, 725e-6, 0.68 * 5.67e-8
    edges = np.linspace(0, radius, n + 1)
    r, areas = (edges[1:] + edges[:-1]) / 2, np.pi * np.diff(edges**2)
    lamps = 0.15 + np.exp(
        -(((r[:, None] - np.array([0, 0.06, 0.105])) / [0.045, 0.035, 0.025]) ** 2)
    )
    lamps = 1000 * lamps / np.dot(areas, lamps)
    faces = 2 + np.eye(n)[-1] * 2 * np.pi * radius * thickness / areas[-1]  # the rim radiates too

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        kelvin = y[:n] + 273
        conductivity = 150 * ((kelvin[1:] + kelvin[:-1]) / 600) ** -1.3
        inward = 2 * np.pi * edges[1:-1] * thickness * conductivity * jnp.diff(kelvin) * n / radius
        conducted = jnp.diff(inward, prepend=0.0, append=0.0) / areas
        lost = faces * radiating * (kelvin**4 - 350.0**4) + (10 + 15 * (r / radius) ** 4) * y[:n]
        capacity = 2330 * thickness * (750 + 0.18 * kelvin)
        ramp = 60 * jnp.tanh((1000 - y[n]) / 60)
        return jnp.append((jnp.dot(lamps, u) + conducted - lost) / capacity, ramp)

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        mean = jnp.average(y[:n], weights=areas)
        spread = jnp.average((y[:n] - mean) ** 2, weights=areas)
        return ((mean - y[n]) / 10) ** 2 + spread / 3**2 + 0.02 * jnp.sum(u**2)

    def start(random: np.random.Generator) -> np.ndarray:
        centre, droop, lead = random.uniform([550, 0, -15], [700, 25, 15])
        return np.append(centre - droop * (r / radius) ** 2, centre + lead)

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[0.0, 0.0, 0.0],
        upper=[3.0, 6.0, 5.0],
        horizon=16.0,
        steps=32,
        substeps=3,
    )


def riser_reentry() -> Plant:
    """A drillship that brings the foot of 1000 m of hanging riser over a wellhead, in a current.
    States are offsets and speeds from the ship down, in metres and seconds; the input is the
    thrust in kN.
    """
    n, dx = 10, 100.0
    lengths = dx * np.r_[0.5, np.ones(n - 1), 0.5]
    tension = 1.5e6 + 1800 * dx * (n - 0.5 - np.arange(n))
    mass = 1500 * lengths + np.r_[4e7, np.zeros(n - 1), 2.5e5]
    drag = 560 * lengths + np.r_[3e5, np.zeros(n - 1), 2e4]
    current = 0.1 + 0.5 * np.exp(-np.arange(n + 1) * dx / 300)
    steady = drag * current * np.sqrt(current**2 + 0.03**2)

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        offset, speed = y[: n + 1], y[n + 1 :]
        pull = jnp.diff(tension * jnp.diff(offset) / dx, prepend=-1000 * u[0], append=0.0)
        flow = current - speed
        return jnp.append(speed, (pull + drag * flow * jnp.sqrt(flow**2 + 0.03**2)) / mass)

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        joint = jnp.degrees((y[1] - y[0]) / dx)
        return ((y[n] / 10) ** 2 + 0.3 * joint**2 + (u[0] / 600) ** 2) / 60

    def start(random: np.random.Generator) -> np.ndarray:
        foot, drift, swing = random.uniform([-40, -0.15, -4], [40, 0.15, 4])
        hanging = np.r_[0, np.cumsum(dx * np.cumsum(steady[::-1])[-2::-1] / tension)]
        shape = hanging + swing * np.sin(np.linspace(0, np.pi / 2, n + 1))
        return np.append(shape - shape[-1] + foot, np.full(n + 1, drift))

    return Plant(
        dynamics=dynamics,
        running=running,
        terminal=lambda y: y[n] ** 2 + (y[-1] / 0.1) ** 2 + (y[n + 1] / 0.1) ** 2,
        start=start,
        lower=[-1000.0],
        upper=[1000.0],
        horizon=240.0,
        steps=40,
        substeps=6,
    )


def colloid_bit_erasure() -> Plant:
    """The Fokker-Planck density of a bead in a double optical trap, herded into the right-hand well
    with little heat. Units are micrometres, seconds and kT; inputs are the barrier and the tilt.
    """
    n, dx, diffusion, resting = 20, 0.15, 0.3, 5.0
    x = (np.arange(n) - (n - 1) / 2) * dx
    wells = (x**2 - 1) ** 2

    def rises(u: jax.Array) -> jax.Array:
        return jnp.diff(u[0] * wells - u[1] * x)

    def flux(y: jax.Array, u: jax.Array) -> jax.Array:
        bias = jnp.exp(rises(u) / 2)
        return diffusion / dx * (y[:-1] / bias - y[1:] * bias)

    def terminal(y: jax.Array) -> jax.Array:
        stored = resting * dx * jnp.dot(wells, y)  # once the trap is put back
        return stored + 15 * dx * jnp.sum(y[: n // 2])

    def start(random: np.random.Generator) -> np.ndarray:
        left, barrier = random.uniform([0.25, 3.5], [0.85, resting])
        density = np.exp(-barrier * wells) * (left + (1 - 2 * left) * (1 + np.tanh(4 * x)) / 2)
        return density / (dx * density.sum())

    return Plant(
        dynamics=lambda y, u: -jnp.diff(flux(y, u), prepend=0.0, append=0.0) / dx,
        running=lambda y, u: -jnp.dot(flux(y, u), rises(u)),
        terminal=terminal,
        start=start,
        lower=[0.5, -1.0],
        upper=[resting, 5.0],
        horizon=10.0,
        steps=25,
        substeps=40,
    )


def diesel_air_path() -> Plant:
    """A 2 litre turbodiesel at 2250 rpm, brought to 160 kPa of boost and 45 g/s of fresh air.
    States are the manifolds' pressures, the compressor's power in kW and the two actuators. Time is
    in seconds; inputs are the openings of the recirculation valve and turbine vanes in per cent.
    """
    gas, ambient, intake_kelvin, exhaust_kelvin, fuel = 0.287, 100.0, 320.0, 750.0, 1.5

    def orifice(area: jax.Array, upstream: jax.Array, downstream: jax.Array) -> jax.Array:
        drop = upstream - downstream
        root = drop / (drop**2 + 2.0**2) ** 0.25  # a signed square root, linear below 2 kPa
        return area * jnp.sqrt(2 * downstream / (1000 * gas * exhaust_kelvin)) * root  # from mm²

    def fresh(y: jax.Array) -> jax.Array:
        return 650 * y[2] / (1.005 * 298 * ((y[0] / ambient) ** 0.286 - 1))

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        intake, exhaust, power, valve, vanes = y
        breathed = 0.355 * intake
        returned = orifice(1.5 * valve, exhaust, intake)
        expanded = orifice(110 + 1.6 * vanes, exhaust, ambient)
        turbine = 0.65 * expanded * 1.1e-3 * exhaust_kelvin * (1 - (ambient / exhaust) ** 0.25)
        return jnp.array(
            [
                gas * intake_kelvin / 6 * (fresh(y) + returned - breathed),
                gas * exhaust_kelvin / 2.5 * (breathed + fuel - returned - expanded),
                (turbine - power) / 0.4,
                (u[0] - valve) / 0.08,
                (u[1] - vanes) / 0.12,
            ]
        )

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        tracking = ((y[0] - 160) / 10) ** 2 + ((fresh(y) - 45) / 4) ** 2
        return tracking + 0.02 * (y[1] - y[0]) + jnp.sum(((u - y[3:]) / 30) ** 2)

    def start(random: np.random.Generator) -> np.ndarray:
        intake, back, share, valve, vanes = random.uniform(
            [118, 8, 0.65, 10, 30], [145, 25, 0.9, 60, 70]
        )
        power = share * 0.355 * intake * 1.005 * 298 * ((intake / ambient) ** 0.286 - 1) / 650
        return np.array([intake, intake + back, power, valve, vanes])

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[0.0, 0.0],
        upper=[100.0, 100.0],
        horizon=3.0,
        steps=30,
        substeps=20,
    )


def product_launch() -> Plant:
    """Bass diffusion of an appliance that gets cheaper to make, priced and advertised for profit.
    States are millions of owners, goodwill and the price that buyers expect. Time is in years and
    cost in millions of euros; inputs are the price in euros and the yearly advertising in millions.
    """
    market = 5.0

    def sales(y: jax.Array, u: jax.Array) -> jax.Array:
        owners, goodwill, expected = y
        interest = 0.01 + 0.04 * goodwill / (goodwill + 20) + 0.5 * owners / market
        willing = 2 * jax.nn.sigmoid((300 - u[0]) / 80 + (expected - u[0]) / 120)
        return interest * willing * (market - owners)

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        return jnp.array([sales(y, u) - 0.08 * y[0], u[1] - 0.7 * y[1], (u[0] - y[2]) / 1.5])

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        unit_cost = 90 + 130 * (1 + y[0] / 0.2) ** -0.3
        return u[1] + 0.02 * u[1] ** 2 - (u[0] - unit_cost) * sales(y, u)

    def start(random: np.random.Generator) -> np.ndarray:
        return random.uniform([0.02, 0, 260], [0.5, 12, 400])

    return Plant(
        dynamics=dynamics,
        running=running,
        terminal=lambda y: -30 * y[0],
        start=start,
        lower=[150.0, 0.0],
        upper=[500.0, 40.0],
        horizon=8.0,
        steps=32,
        substeps=2,
    )


def parametric_roll() -> Plant:
    """A ferry in head seas that meet her at twice her roll frequency, steadied by fins that stall.
    States are roll, its rate, the fins' angle and the wave's two phases. Units are degrees and
    seconds; the input is the angle asked of the fins.
    """
    natural, encounter = 2 * np.pi / 18, 2 * np.pi / 9.2

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        roll, rate, fins, crest, slope = y
        righting = natural**2 * roll * (1 + 0.4 * crest + 0.8 * jnp.radians(roll) ** 2)
        damping = 0.02 * rate + 1.5e-4 * rate**3
        lift = 0.25 * jnp.tanh((fins - 1.8 * rate) / 18)  # rolling changes the angle of attack
        swinging = lift - righting - damping + 0.08 * slope
        return jnp.array(
            [rate, swinging, (u[0] - fins) / 0.8, -encounter * slope, encounter * crest]
        )

    def start(random: np.random.Generator) -> np.ndarray:
        amplitude, phase, wave, height = random.uniform(
            [6, 0, 0, 0.7], [18, 2 * np.pi, 2 * np.pi, 1.1]
        )
        rolling = amplitude * np.array([np.cos(phase), -natural * np.sin(phase)])
        return np.append(rolling, [0.0, height * np.cos(wave), height * np.sin(wave)])

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: (y[0] / 5) ** 2 + 0.3 * (u[0] / 15) ** 2,
        start=start,
        lower=[-25.0],
        upper=[25.0],
        horizon=72.0,
        steps=48,
        substeps=8,
    )
