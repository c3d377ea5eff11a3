"""A first dozen of plants, each in the units of its own field."""

import jax
import jax.numpy as jnp
import numpy as np

from .plant import Plant


def tubular_reactor() -> Plant:
    """An exothermic first-order reaction in a tube with two jackets, run for conversion under a
    hot-spot limit. Units are mol/L, kelvin, metres and minutes.
    """
    n, length, speed = 12, 2.0, 1.0
    z = (np.arange(n) + 0.5) * length / n
    feed_concentration, feed_temperature = 2.0, 345.0

    def carried(field: jax.Array, inlet: float) -> jax.Array:
        return -speed * jnp.diff(field, prepend=inlet) * n / length

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        concentration, temperature = y[:n], y[n:]
        rate = 0.6 * jnp.exp(6000 * (1 / 350 - 1 / temperature)) * concentration
        cooling = 1.5 * (temperature - jnp.repeat(u, n // 2))
        return jnp.append(
            carried(concentration, feed_concentration) - rate,
            carried(temperature, feed_temperature) + 25 * rate - cooling,
        )

    def start(random: np.random.Generator) -> np.ndarray:
        concentration = feed_concentration * np.exp(-random.uniform(0.3, 0.9) * z)
        hot_spot = random.uniform(0, 10) * np.exp(-(((z - random.uniform(0.4, 1.2)) / 0.4) ** 2))
        return np.append(concentration, random.uniform(335, 348) + hot_spot)

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: y[n - 1] + 1e-4 * jnp.sum((u - 330) ** 2),
        start=start,
        lower=[310.0, 310.0],
        upper=[370.0, 370.0],
        horizon=6.0,
        steps=30,
        substeps=4,
        excess=lambda y: (y[n:] - 365) / 50,  # 50 K is the adiabatic rise
    )


def lithium_fast_charge() -> Plant:
    """A single-particle model of a 5 Ah cell, charged within limits on its anode's surface and its
    temperature. Units are stoichiometry, Celsius and seconds; inputs are C-rate and fan duty.
    """
    n, radius = 12, 8.0  # micrometres
    faces = np.linspace(0, radius, n + 1)
    volumes = np.diff(faces**3) / 3
    centres = (faces[1:] + faces[:-1]) / 2

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        filling, temperature = y[:n], y[n]
        coldness = 1 / (temperature + 273.15) - 1 / 298.15
        inner = 0.012 * jnp.exp(-2400 * coldness) * jnp.diff(filling) * n / radius
        inward = jnp.concatenate([jnp.zeros(1), inner, u[:1] * radius / 3 / 3600])
        heat = 0.03 * jnp.exp(1500 * coldness) * (5 * u[0]) ** 2
        loss = (0.06 + 0.15 * u[1]) * (temperature - 25)
        return jnp.append(jnp.diff(faces**2 * inward) / volumes, (heat - loss) / 70)

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        charge = jnp.dot(volumes, y[:n]) / volumes.sum()
        return ((0.9 - charge) ** 2 + 0.01 * u[1] ** 2 + 1e-3 * u[0] ** 2) / 60

    def start(random: np.random.Generator) -> np.ndarray:
        depletion = random.uniform(0, 0.05) * (centres / radius) ** 2
        return np.append(random.uniform(0.1, 0.4) - depletion, random.uniform(18, 35))

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[0.0, 0.0],
        upper=[4.0, 1.0],
        horizon=1200.0,
        steps=30,
        substeps=12,
        excess=lambda y: jnp.array([1.5 * y[n - 1] - 0.5 * y[n - 2] - 0.88, (y[n] - 45) / 20]),
    )


def irrigation_canal() -> Plant:
    """Saint-Venant flow in a 3 km pool that must raise its delivery without overtopping or starving
    its offtakes. Units are metres, m³/s and seconds; inputs are inflow and tail-gate opening.
    """
    n, dx, width, slope, manning, gravity = 12, 250.0, 5.0, 1.5e-4, 0.02, 9.81
    x = (np.arange(n) + 0.5) / n

    def delivery(y: jax.Array, u: jax.Array) -> jax.Array:
        return 0.6 * 3.0 * u[1] * jnp.sqrt(2 * gravity * y[n - 1])

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        depth, flow = y[:n], y[n:]
        flows = jnp.concatenate([u[:1], flow, delivery(y, u)[None]])
        area = width * (depth[1:] + depth[:-1]) / 2
        hydraulic_radius = area / (width + 2 * area / width)
        friction = (manning / area) ** 2 * flow * jnp.abs(flow) / hydraulic_radius ** (4 / 3)
        momentum = flows[:-1] ** 2 / (width * depth)  # upwind
        push = gravity * area * (slope - friction - jnp.diff(depth) / dx)
        return jnp.append(-jnp.diff(flows) / (width * dx), push - jnp.diff(momentum) / dx)

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        level = jnp.mean((y[:n] - 2) ** 2)
        return ((delivery(y, u) - 9.5) ** 2 + 0.05 * (u[0] - 9.5) ** 2 + level) / 60

    def start(random: np.random.Generator) -> np.ndarray:
        depth = random.uniform(1.94, 2.06) + random.uniform(-0.05, 0.05) * np.cos(np.pi * x)
        return np.append(depth, np.full(n - 1, random.uniform(5.5, 7.5)))

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[2.0, 0.2],
        upper=[12.0, 1.0],
        horizon=3600.0,
        steps=30,
        substeps=6,
        excess=lambda y: jnp.append(y[:n:3] - 2.2, 1.85 - y[n - 1]),
    )


def tokamak_ramp_up() -> Plant:
    """Radial diffusion of current and heat in a tokamak, steered to a safety-factor profile. Units
    are MA, keV, metres and seconds; inputs are ramp rate, central heating and current drive (MW).
    """
    n, major_radius, toroidal_field = 12, 3.0, 3.0
    faces = np.linspace(0, 1, n + 1)
    r = (faces[1:] + faces[:-1]) / 2
    areas = np.pi * np.diff(faces**2)
    central, off_axis = np.exp(-((r / 0.35) ** 2)), np.exp(-(((r - 0.5) / 0.15) ** 2))
    central, off_axis = central / (central @ areas), off_axis / (off_axis @ areas)
    conductivity = 0.7 * (1 + faces**2)
    wanted = 0.3 + 0.4 * (1 - faces[1:] ** 2)  # 1/q

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        enclosed, temperature = y[:n], y[n:]
        density = jnp.diff(enclosed, prepend=0.0) / areas
        resistivity = 0.056 / temperature**1.5  # Spitzer, in micro-ohm metres
        electric = resistivity * (density - 0.03 * u[2] * temperature * off_axis)
        induction = faces[1:-1] * jnp.diff(electric) * n / 0.2
        gradient = jnp.diff(temperature, prepend=temperature[0], append=0.2) * n
        conduction = jnp.diff(2 * np.pi * faces * conductivity * gradient) / areas
        heating = (u[1] * central + u[2] * off_axis) / (2 * np.pi * major_radius)
        warming = conduction + (heating + resistivity * density**2) / 0.0144
        return jnp.concatenate([induction, u[:1], warming])

    def mismatch(y: jax.Array) -> jax.Array:
        transform = 0.2 * major_radius * y[:n] / (faces[1:] ** 2 * toroidal_field)
        return jnp.mean((transform - wanted) ** 2)

    def start(random: np.random.Generator) -> np.ndarray:
        peaking = random.uniform(2, 3.5)
        enclosed = random.uniform(0.7, 1.0) * (1 - (1 - faces[1:] ** 2) ** peaking)
        return np.append(enclosed, 0.25 + random.uniform(0.6, 1.5) * (1 - r**2) ** 2)

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: 100 * mismatch(y) + u[0] ** 2 + 0.003 * jnp.sum(u[1:] ** 2),
        terminal=lambda y: 300 * mismatch(y),
        start=start,
        lower=[-0.1, 0.0, 0.0],
        upper=[0.6, 10.0, 5.0],
        horizon=3.0,
        steps=30,
        substeps=32,
    )


def timber_kiln() -> Plant:
    """Moisture diffusing out of a 32 mm board, dried to 12% with little steam and gentle gradients.
    Units are kg/kg, Celsius, millimetres and hours; inputs are dry bulb and relative humidity.
    """
    n = 14
    dx = 16 / n
    x = (np.arange(n) + 0.5) / n

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        moisture, temperature = y[:n], y[n]
        warmth = jnp.exp(4000 * (1 / 333.15 - 1 / (temperature + 273.15)))
        diffusivity = 1.5 * warmth * jnp.exp(moisture[1:] + moisture[:-1] - 0.6)
        equilibrium = 0.115 * (-jnp.log(1 - u[1])) ** 0.68 * (1 - 0.004 * (u[0] - 20))
        evaporation = 1.2 * (moisture[-1] - equilibrium)
        inner = -diffusivity * jnp.diff(moisture) / dx
        flux = jnp.concatenate([jnp.zeros(1), inner, evaporation[None]])
        return jnp.append(-jnp.diff(flux) / dx, 2 * (u[0] - temperature) - 50 * evaporation)

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        checking = (jnp.mean(y[:n]) - y[n - 1]) ** 2
        return 3 * checking + 0.02 * ((u[0] - 20) / 60) ** 2 * (1 + (1 - u[1]) ** 2)

    def start(random: np.random.Generator) -> np.ndarray:
        moisture = random.uniform(0.35, 0.55) * (1 - random.uniform(0, 0.3) * x**2)
        return np.append(moisture, random.uniform(15, 40))

    return Plant(
        dynamics=dynamics,
        running=running,
        terminal=lambda y: 1500 * jnp.mean((y[:n] - 0.12) ** 2),
        start=start,
        lower=[45.0, 0.25],
        upper=[85.0, 0.9],
        horizon=96.0,
        steps=32,
        substeps=30,
    )


def aerosol_climate() -> Plant:
    """A Budyko-Sellers energy balance with ice-albedo feedback, cooled by sulphur injected in three
    latitude belts. Units are Celsius, W/m², years and Tg of SO2 a year.
    """
    n = 18
    faces = np.linspace(-1, 1, n + 1)  # sine of latitude
    x = (faces[1:] + faces[:-1]) / 2
    legendre = (3 * x**2 - 1) / 2
    sunlight = 340 * (1 - 0.48 * legendre)
    belts = np.exp(-(((x[:, None] - np.array([-0.7, 0, 0.7])) / 0.45) ** 2))
    belts /= belts.mean(axis=0)
    capacity = 10 - 3 * x  # the south has more ocean
    reference = 14 - 28 * legendre

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        temperature, burden = y[:n], y[n:]
        depth = 0.04 * jnp.log1p(jnp.dot(belts, burden) / 8)  # heavy loads coagulate
        coalbedo = 0.545 - 0.06 * legendre + 0.15 * jnp.tanh((temperature + 10) / 8)
        absorbed = sunlight * jnp.exp(-depth) * coalbedo
        gradient = jnp.pad(jnp.diff(temperature), 1) * n / 2
        transport = jnp.diff(0.55 * (1 - faces**2) * gradient) * n / 2
        emitted = 203.3 + 2.09 * temperature - 4.5  # less the greenhouse forcing
        return jnp.append((absorbed - emitted + transport) / capacity, u - burden / 1.2)

    def start(random: np.random.Generator) -> np.ndarray:
        warming = random.uniform(1, 3) * (1 + random.uniform(0.2, 0.8) * legendre)
        return np.append(reference + warming + random.uniform(-1, 1) * x, random.uniform(0, 1, 3))

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: jnp.mean((y[:n] - reference) ** 2) + 0.02 * jnp.sum(u**2),
        start=start,
        lower=[0.0, 0.0, 0.0],
        upper=[8.0, 8.0, 8.0],
        horizon=30.0,
        steps=30,
        substeps=10,
    )


def penicillin_fed_batch() -> Plant:
    """A fed-batch fermenter whose biomass is capped by oxygen transfer and whose broth by the
    vessel. Biomass, glucose and penicillin are in g/L, volume in litres, feed in L/h.
    """

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        biomass, glucose, product, volume = y
        growth = 0.11 * glucose / (1 + glucose)
        production = 0.005 * glucose / (0.1 + glucose + glucose**2 / 2)
        uptake = growth / 0.47 + production / 1.2 + 0.02 * glucose / (0.2 + glucose)
        dilution = u[0] / volume
        return jnp.array(
            [
                (growth - 0.005 - dilution) * biomass,
                dilution * (400 - glucose) - uptake * biomass,
                production * biomass - (0.004 + dilution) * product,
                u[0],
            ]
        )

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: 2 * u[0] + 20 * u[0] ** 2,
        terminal=lambda y: -y[2] * y[3],
        start=lambda random: random.uniform([1, 5, 0, 6.5], [3, 15, 0, 7.5]),
        lower=[0.0],
        upper=[0.04],
        horizon=120.0,
        steps=30,
        substeps=40,
        excess=lambda y: jnp.array([y[0] / 30 - 1, y[3] / 10 - 1]),
    )


def propofol_induction() -> Plant:
    """Three-compartment kinetics of propofol, infused to reach a bispectral index of 45 while the
    arterial pressure stays above 70 mmHg. Units are mg/L, mg/min and minutes.
    """

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        plasma, muscle, fat, brain, vessels = y
        exchange = 0.112 * (muscle - plasma) + 0.042 * (fat - plasma)
        return jnp.array(
            [
                u[0] / 16 - 0.119 * plasma + exchange,
                0.055 * (plasma - muscle),
                0.0033 * (plasma - fat),
                0.26 * (plasma - brain),
                0.6 * (plasma - vessels),
            ]
        )

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        index = 97 / (1 + (y[3] / 3.4) ** 3)
        return ((index - 45) / 10) ** 2 + 1e-4 * u[0] ** 2

    def start(random: np.random.Generator) -> np.ndarray:
        sedation, soaked, lag = random.uniform([0, 0, 0.6], [1.5, 0.8, 1.1])
        return sedation * np.array([1, soaked, 0.1 * soaked, lag, 1])

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[0.0],
        upper=[100.0],
        horizon=15.0,
        steps=30,
        substeps=3,
        excess=lambda y: (70 - 95 * (1 - 0.5 * y[4:] / (4 + y[4:]))) / 70,
    )


def lunar_approach() -> Plant:
    """A planar lander flown on little fuel to a hover over its pad, within limits on tilt, sink
    rate and glide slope. Units are metres, seconds, radians, tonnes and kN.
    """

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        _, _, forward, climb, tilt, mass = y
        push = u[0] / mass
        burn = u[0] / (311 * 9.81)
        return jnp.array(
            [forward, climb, push * jnp.sin(tilt), push * jnp.cos(tilt) - 1.62, u[1], -burn]
        )

    def terminal(y: jax.Array) -> jax.Array:
        return 0.2 * (y[0] ** 2 + (y[1] - 15) ** 2) + 5 * jnp.sum(y[2:4] ** 2) + 500 * y[4] ** 2

    def excess(y: jax.Array) -> jax.Array:
        sink = (-y[3] - 2 - 0.03 * y[1]) / 10
        glide = (0.35 * jnp.sqrt(y[0] ** 2 + 100) - y[1]) / 100
        return jnp.array([y[4] / 0.35 - 1, -y[4] / 0.35 - 1, sink, glide])

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: u[0] / 3.05 + 0.01 * (u[0] - 13) ** 2 + 100 * u[1] ** 2,
        terminal=terminal,
        start=lambda random: random.uniform(
            [-550, 250, 12, -9, -0.25, 7.6], [-400, 330, 18, -5, 0, 8.2]
        ),
        lower=[5.0, -0.1],
        upper=[28.0, 0.1],
        horizon=50.0,
        steps=25,
        substeps=2,
        excess=excess,
    )


def generator_swing() -> Plant:
    """A flux-decay generator on an infinite bus, damped after a fault by its exciter and a series
    capacitor. The angle is in radians, the slip in rad/s and the rest per unit.
    """
    synchronous, transient, line, inertia, mechanical = 1.8, 0.3, 0.5, 3.5, 0.8

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        angle, slip, emf, compensation = y
        reactance = transient + line - compensation
        power = emf * jnp.sin(angle) / reactance
        direct = (emf - jnp.cos(angle)) / reactance
        return jnp.array(
            [
                slip,
                100 * np.pi / (2 * inertia) * (mechanical - power) - 0.2 * slip,
                (u[0] - emf - (synchronous - transient) * direct) / 6,
                (u[1] - compensation) / 0.05,
            ]
        )

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        effort = 0.01 * (u[0] - 1.6) ** 2 + 5 * u[1] ** 2
        return (y[0] - 0.62) ** 2 + 0.1 * y[1] ** 2 + 10 * (y[2] - 1.1) ** 2 + effort

    return Plant(
        dynamics=dynamics,
        running=running,
        start=lambda random: random.uniform([0.7, 1, 1.02, 0], [1.1, 3.5, 1.12, 0]),
        lower=[-1.0, -0.1],
        upper=[5.0, 0.15],
        horizon=3.0,
        steps=30,
        substeps=6,
    )


def green_growth() -> Plant:
    """A Ramsey economy that invests in fossil or clean capital and suffers from cumulative carbon.
    Capital is in trillions of dollars, carbon in TtC and time in years; inputs are saving rates.
    """

    def output(y: jax.Array) -> jax.Array:
        services = (0.6 * y[0] ** 0.7 + 0.4 * y[1] ** 0.7) ** (1 / 0.7)
        warming = 1.8 * y[2]
        return 18 * jnp.exp(0.01 * y[3]) * services**0.33 / (1 + 0.008 * warming**2)

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        installed = u * (1 - 0.8 * u) * output(y)  # fast building wastes a share
        return jnp.concatenate([installed - 0.06 * y[:2], 4.5e-5 * y[:1], jnp.ones(1)])

    def loss(consumption: jax.Array, year: jax.Array) -> jax.Array:
        return jnp.exp(-0.02 * year) * 70 / consumption  # risk aversion of two

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: loss((1 - jnp.sum(u)) * output(y), y[3]),
        terminal=lambda y: 20 * loss(0.78 * output(y), y[3]),
        start=lambda random: random.uniform([180, 20, 0.6, 0], [280, 80, 0.8, 0]),
        lower=[0.0, 0.0],
        upper=[0.3, 0.3],
        horizon=80.0,
        steps=40,
        substeps=2,
    )


def levitated_magnet() -> Plant:
    """A small magnet caught and held 25 mm below an air-cored coil, where it is unstable. Units are
    millimetres, seconds, amperes and volts.
    """
    radius, hover = 20.0, 25.0

    def pull(gap: jax.Array | float) -> jax.Array | float:
        return gap / radius / (1 + (gap / radius) ** 2) ** 2.5

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        gap, speed, current = y
        fall = 9810 * (1 - current * pull(gap) / pull(hover))  # one ampere holds it
        return jnp.array([speed, fall - 0.5 * speed, (u[0] - 6 * current) / 0.03])

    def error(y: jax.Array) -> jax.Array:
        return (y[0] - hover) ** 2 + 2e-4 * y[1] ** 2

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: error(y) + 0.1 * (u[0] - 6) ** 2,
        terminal=lambda y: 0.03 * error(y),
        start=lambda random: random.uniform([22, -30, 0.9], [28, 30, 1.1]),
        lower=[0.0],
        upper=[12.0],
        horizon=0.12,
        steps=24,
        substeps=6,
    )
