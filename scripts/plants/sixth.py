"""A sixth dozen of plants, each in the units of its own field."""

import jax
import jax.numpy as jnp
import numpy as np

from .plant import Plant


def road_tunnel_ventilation() -> Plant:
    """Soot carried along a 2.4 km one-way tunnel during a jam, with extinction held to 7 per km.
    States are extinctions, the air's mean speed in m/s and the time in minutes; inputs are the jet
    fans' share of full speed and the flow in m³/s up a shaft three quarters of the way along.
    """
    n, dx, area, shaft = 16, 150.0, 60.0, 11
    upstream = np.arange(n + 1) <= shaft

    def flows(y: jax.Array, u: jax.Array) -> jax.Array:
        return area * y[n] + u[1] * (upstream - np.mean(upstream))

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        haze, air, minute = y[:n], y[n], y[-1]
        traffic = 18 - 14 * jnp.exp(-(((minute - 28) / 18) ** 2))  # m/s
        vehicles, flow = 0.65 * n * dx / traffic, flows(y, u)
        carried = flow * jnp.where(flow > 0, jnp.append(0.1, haze), jnp.append(haze, 0.1))
        emitted = vehicles / n * 15 / 3.6  # 15 m²/h from each
        change = emitted - jnp.diff(carried) - u[1] * haze * np.eye(n)[shaft]
        piston = vehicles / (2 * area) * (traffic - air) * jnp.abs(traffic - air)
        push = piston + 260 * u[0] * (u[0] - air / 30) - 4.5 * air * jnp.abs(air)
        return jnp.append(60 * change / (area * dx), jnp.array([60 * push / (n * dx), 1.0]))

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        kilowatts = 600 * u[0] ** 3 + 200 * (u[1] / 120) ** 3
        nuisance = 0.06 * flows(y, u)[-1] * y[n - 1]  # to the houses at the portal, also in kW
        return (kilowatts + nuisance) / 60

    def start(random: np.random.Generator) -> np.ndarray:
        outlet, air, minute = random.uniform([1, 3.5, 0], [4, 6, 10])
        return np.append(outlet * np.arange(1, n + 1) / n, [air, minute])

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[0.0, 0.0],
        upper=[1.0, 120.0],
        horizon=50.0,
        steps=25,
        substeps=8,
        excess=lambda y: y[np.array([shaft, n - 1])] / 7 - 1,
    )


def storm_clarifier() -> Plant:
    """Hindered settling in a sewage works' 4 m clarifier, whose sludge blanket must stay below
    1.8 m through a storm. States are solids in kg/m³ from the top down, those of the aeration tank
    and the hour; inputs are the return flow in m³/h and the share of the sewage that is bypassed.
    """
    n, dz, area, tank, inlet, hindrance = 12, 1 / 3, 1000.0, 7000.0, 4, 0.45
    below = np.arange(1, n) > inlet

    def sewage(hour: jax.Array) -> jax.Array:
        return 650 + 1100 * jnp.exp(-(((hour - 6) / 3.5) ** 2))

    def settling(solids: jax.Array) -> jax.Array:
        return 7 * solids * jnp.exp(-hindrance * solids)

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        solids, liquor, treated = y[:n], y[n], (1 - u[1]) * sewage(y[-1])
        up, down, peak = treated / area, u[0] / area, 1 / hindrance
        thin, thick = jnp.minimum(solids[:-1], peak), jnp.maximum(solids[1:], peak)
        falling = settling(thin) + settling(thick) - settling(peak)  # Engquist and Osher's flux
        bulk = jnp.where(below, down * solids[:-1], -up * solids[1:])
        inner = falling + bulk - 0.1 * jnp.diff(solids) / dz
        net = jnp.diff(inner, prepend=-up * solids[0], append=down * solids[-1])
        fed = (up + down) * liquor
        returned = area * (down * solids[-1] - fed) / tank
        return jnp.append((fed * np.eye(n)[inlet] - net) / dz, jnp.array([returned, 1.0]))

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        spilled = u[1] * sewage(y[-1])
        return 12 * (u[0] / 600) ** 2 + 0.2 * spilled + 4e-4 * spilled**2 + 10 * (y[n] - 3.6) ** 2

    def excess(y: jax.Array) -> jax.Array:
        blanket = dz * jnp.sum(jax.nn.sigmoid((y[:n] - 3) / 0.7), keepdims=True)
        return blanket / 1.8 - 1

    def start(random: np.random.Generator) -> np.ndarray:
        blanket, liquor, hour = random.uniform([0.4, 3.2, 0], [1.0, 4.0, 2])
        height = dz * (n - 0.5 - np.arange(n))
        solids = 0.4 * (np.arange(n) >= inlet) + 8 / (1 + np.exp((height - blanket) / 0.2))
        return np.append(solids, [liquor, hour])

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[250.0, 0.0],
        upper=[1000.0, 0.5],
        horizon=14.0,
        steps=28,
        substeps=12,
        excess=excess,
    )


def glass_annealing() -> Plant:
    """Half of a 30 mm glass slab, cooled to leave little stress with at most 10 MPa of tension at
    its face. States are temperatures in Celsius and the stresses locked in by creep in MPa. Time is
    in minutes; inputs are the lehr's temperature and its fans' film coefficient in W/m²K.
    """
    n, dx, conductivity, capacity = 10, 0.0015, 1.25, 2.6e6

    def stress(y: jax.Array) -> jax.Array:
        return y[n:] - 0.85 * (y[:n] - jnp.mean(y[:n]))

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        kelvin, lehr = y[:n] + 273, u[0] + 273
        film = u[1] + 0.85 * 5.67e-8 * (kelvin[0] ** 2 + lehr**2) * (kelvin[0] + lehr)
        face = (lehr - kelvin[0]) / (1 / film + dx / 2 / conductivity)
        net = jnp.diff(-conductivity * jnp.diff(y[:n]) / dx, prepend=face, append=0.0)
        creep = stress(y) * jnp.exp(45e3 * (1 / 820 - 1 / kelvin))
        return jnp.append(-60 * net / (capacity * dx), jnp.mean(creep) - creep)

    def start(random: np.random.Generator) -> np.ndarray:
        core, chill, locked = random.uniform([535, 0, 0], [560, 12, 4])
        shape = (1 - (np.arange(n) + 0.5) / n) ** 2
        return np.append(core - chill * shape, -locked * (shape - shape.mean()))

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: 0.02 * u[0] / 500 + 0.02 * (u[1] / 50) ** 2,
        terminal=lambda y: jnp.mean(y[n:] ** 2) + ((jnp.mean(y[:n]) - 70) / 25) ** 2,
        start=start,
        lower=[30.0, 8.0],
        upper=[560.0, 50.0],
        horizon=96.0,
        steps=32,
        substeps=64,
        excess=lambda y: stress(y)[:1] / 10 - 1,
    )


def helicopter_autorotation() -> Plant:
    """A light helicopter landed without its engine, above ground and with 75% to 105% of rotor
    speed. States are height, sink, airspeed, rotor speed in rad/s and induced flow, in metres and
    seconds; inputs are the blade loading (thrust coefficient over solidity) and tilt in degrees.
    """
    mass, radius, inertia, solidity, density = 1360.0, 5.37, 1400.0, 0.048, 1.225
    disc = np.pi * radius**2

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        _, sink, speed, rotor, induced = y
        sin, cos, tip = jnp.sin(jnp.radians(u[1])), jnp.cos(jnp.radians(u[1])), rotor * radius
        blades = density * disc * solidity * tip**2
        thrust = u[0] * blades
        through, along = speed * sin - sink * cos + induced, speed * cos + sink * sin
        wake = jnp.sqrt(along**2 + through**2 + 0.1 * induced**2 + 1)
        profile = blades * tip * 0.0087 / 8 * (1 + 4.6 * (along / tip) ** 2)
        drag = 0.5 * density * 1.2 * jnp.sqrt(speed**2 + sink**2 + 0.01)
        return jnp.array(
            [
                -sink,
                9.81 - (thrust * cos + drag * sink) / mass,
                (thrust * sin - drag * speed) / mass,
                -(thrust * through + profile) / (inertia * rotor),
                (1.13 * thrust / (2 * density * disc * wake) - induced) / 0.25,
            ]
        )

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        return ((u[0] - 0.063) / 0.04) ** 2 + (u[1] / 20) ** 2 + 0.2 * ((y[3] - 37) / 4) ** 2

    def start(random: np.random.Generator) -> np.ndarray:
        return random.uniform([70, 0, 24, 34, 2], [100, 4, 33, 37, 2.8])

    return Plant(
        dynamics=dynamics,
        running=running,
        terminal=lambda y: y[0] ** 2 + 2 * (y[1] - 0.5) ** 2 + (y[2] / 3) ** 2,
        start=start,
        lower=[0.01, -30.0],
        upper=[0.14, 15.0],
        horizon=14.0,
        steps=35,
        substeps=4,
        excess=lambda y: jnp.array([-y[0] / 10, y[3] / 38.85 - 1, 1 - y[3] / 27.75]),
    )


def haemodialysis() -> Plant:
    """Four hours of dialysis towards dry weight, losing at most a tenth of the blood's volume.
    States are the litres of plasma, interstitium and cells, the extracellular sodium in mmol/L and
    the first litres of plasma; inputs are ultrafiltration in L/h and the dialysate's sodium.
    """
    red_cells, dialysance = 1.8, 10.0

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        plasma, tissue, cells, sodium, first = y
        protein = 6.8 * first / plasma  # g/dL
        oncotic = 2.1 * protein + 0.16 * protein**2 + 0.009 * protein**3  # mmHg
        hydraulic = 23 + 4 * (plasma - first) - 1.2 * (tissue - 14)
        refill = 0.08 * (oncotic - hydraulic)
        drawn = 0.25 * (sodium - 138 * 24 / cells)
        salting = (dialysance * (u[1] - sodium) - drawn * sodium) / (plasma + tissue)
        return jnp.array([refill - u[0], drawn - refill, -drawn, salting, 0.0])

    def terminal(y: jax.Array) -> jax.Array:
        return 6 * (jnp.sum(y[:3]) - 38.3) ** 2 + ((y[3] - 138) / 2) ** 2

    def start(random: np.random.Generator) -> np.ndarray:
        overload, sodium = random.uniform([3, 136], [4, 140])
        plasma, cells = 3 + 0.15 * overload, 138 * 24 / sodium
        return np.array([plasma, 38.3 + overload - plasma - cells, cells, sodium, plasma])

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: 0.5 * u[0] ** 2 + 0.3 * ((u[1] - 138) / 6) ** 2,
        terminal=terminal,
        start=start,
        lower=[0.0, 132.0],
        upper=[1.5, 152.0],
        horizon=4.0,
        steps=24,
        substeps=3,
        excess=lambda y: (y[4:] - y[0]) / (y[4] + red_cells) / 0.1 - 1,
    )


def lettuce_climate() -> Plant:
    """A day of lettuce under glass, after van Henten, with humidity held to 85% against mould.
    States are dry weight in g/m², CO₂ in g/m³, Celsius, vapour in g/m³ and the hour. Inputs are
    dosing in g/m²h, venting in m/h and heating in W/m²; the cost is in cents per m².
    """
    height = 4.1

    def saturated(celsius: jax.Array) -> jax.Array:
        return 1324 / (celsius + 273.15) * jnp.exp(17.27 * celsius / (celsius + 238.3))

    def sun(hour: jax.Array) -> jax.Array:
        return 330 * jnp.exp(-(((hour - 12) / 3.5) ** 2))

    def crop(y: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        cover, light = 1 - jnp.exp(-0.053 * y[0]), 0.0128 * sun(y[4])
        carbon = (0.9 + 1.5 * jnp.exp(-(((y[2] - 22) / 10) ** 2))) * 3 * (y[1] - 0.095)
        fixed = cover * light * carbon / (light + carbon)
        return cover, fixed, 9.5e-4 * y[0] * 2 ** (y[2] / 10 - 2.5)

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        _, carbon, celsius, vapour, hour = y
        (cover, fixed, respired), exchange = crop(y), u[1] + 0.27
        outside = 8 + 4 * jnp.cos(2 * np.pi * (hour - 14) / 24)
        heat = u[2] + 0.2 * sun(hour) - (6.1 + 0.358 * u[1]) * (celsius - outside)
        transpired = 13 * cover * (saturated(celsius) - vapour)
        return jnp.array(
            [
                0.544 * fixed - respired,
                (u[0] - fixed + 1.84 * respired - exchange * (carbon - 0.76)) / height,
                3600 * heat / 3e4,
                (transpired - exchange * (vapour - 5.8)) / height,
                1.0,
            ]
        )

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        _, fixed, respired = crop(y)
        return 0.02 * u[0] + 0.003 * u[2] - 2 * (0.544 * fixed - respired)

    def start(random: np.random.Generator) -> np.ndarray:
        weight, carbon, celsius, humidity = random.uniform([40, 0.7, 10, 0.7], [140, 1.2, 16, 0.83])
        vapour = humidity * 1324 / (celsius + 273.15) * np.exp(17.27 * celsius / (celsius + 238.3))
        return np.array([weight, carbon, celsius, vapour, 0.0])

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[0.0, 0.0, 0.0],
        upper=[4.3, 27.0, 150.0],
        horizon=24.0,
        steps=48,
        substeps=6,
        excess=lambda y: y[3:4] / saturated(y[2]) / 0.85 - 1,
    )


def stay_cable() -> Plant:
    """A bridge's sagging 150 m stay, calmed after a gust. States are deflections in metres and
    their speeds in m/s; inputs are the anchor's pull along the cable in mm and the force in kN of
    an actuator across it, near the deck.
    """
    n, length, mass, tension, rigidity = 11, 150.0, 60.0, 4e6, 1.3e9
    dx, sag = length / (n + 1), 0.87 * 9.81 * mass / tension  # the curvature at rest
    modes = np.sin(np.pi * np.outer(np.arange(1, n + 1), [1, 2, 3]) / (n + 1))

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        deflection, speed = y[:n], y[n:]
        slope = jnp.diff(deflection, prepend=0.0, append=0.0) / dx
        stretch = u[0] / 1000 + dx * (sag * jnp.sum(deflection) + jnp.sum(slope**2) / 2)
        added = rigidity * stretch / length
        load = (tension + added) * jnp.diff(slope) / dx - added * sag
        pushed = 1000 * u[1] * np.eye(n)[0] / dx
        return jnp.append(speed, (load + pushed) / mass - 0.02 * speed)

    def vibration(y: jax.Array) -> jax.Array:
        return jnp.mean(y[:n] ** 2 + (y[n:] / 5.4) ** 2) / 0.1**2

    def start(random: np.random.Generator) -> np.ndarray:
        size, phase = random.uniform([0.2, 0.03, 0], [0.45, 0.15, 0.05]), random.uniform(0, 6.28, 3)
        speed = 5.4 * np.arange(1, 4) * size * np.sin(phase)
        return np.append(modes @ (size * np.cos(phase)), modes @ speed)

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: vibration(y) + 0.5 * (u[0] / 25) ** 2 + 0.5 * (u[1] / 8) ** 2,
        terminal=vibration,
        start=start,
        lower=[-25.0, -8.0],
        upper=[25.0, 8.0],
        horizon=5.0,
        steps=50,
        substeps=14,
    )


def film_casting() -> Plant:
    """Draw resonance in molten film, stretched over a 200 mm gap to a gauge of 40 µm. States are
    thicknesses in µm and the chill roll's speed in m/min; time is in seconds, and the input is the
    roll's set point.
    """
    n, dx, die, extruded = 20, 0.01, 1000.0, 0.02
    viscosity = np.exp(0.2 * np.linspace(0, 1, n + 1))  # the melt cools a little on its way

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        thickness = jnp.append(die, y[:n])
        yielding = 1 / (viscosity * thickness)
        stretch = jnp.cumsum(yielding[1:] + yielding[:-1]) * dx / 2
        tension = (y[n] / 60 - extruded) / stretch[-1]
        slope = jnp.diff(jnp.log(thickness)) / dx
        slope = slope + jnp.diff(slope, prepend=slope[0]) / 2  # upwind, to second order
        thinning = (extruded + tension * stretch) * slope + tension * yielding[1:]
        return jnp.append(-y[:n] * thinning, (u[0] - y[n]) / 0.4)

    def start(random: np.random.Generator) -> np.ndarray:
        speed, ripple, phase = random.uniform([26, 0.05, 0], [33, 0.2, 2 * np.pi])
        x, along = np.arange(1, n + 1) / n, np.cumsum(1 / viscosity[1:])
        steady = die * (60 * extruded / speed) ** (along / along[-1])
        return np.append(steady * (1 + ripple * np.sqrt(x) * np.sin(np.pi * x + phase)), speed)

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: ((y[n - 1] - 40) / 2) ** 2 + ((u[0] - 30) / 3) ** 2,
        start=start,
        lower=[22.0],
        upper=[38.0],
        horizon=12.0,
        steps=40,
        substeps=32,
    )


def condensate_transport() -> Plant:
    """A rubidium condensate under the Gross-Pitaevskii equation, carried by optical tweezers into
    the ground state at the origin. States are the wave function's real and imaginary parts. Units
    are µm and ms; inputs are the tweezers' position and their depth over Planck's constant in kHz.
    """
    n, dx, mobility, repulsion, waist = 15, 0.55, 0.731, 2.5, 4.0  # mobility is ħ/m
    x, waves = dx * (np.arange(n) - n // 2), 2 * np.pi * np.fft.fftfreq(n, dx)
    kinetic = np.fft.ifft(mobility / 2 * waves[:, None] ** 2 * np.fft.fft(np.eye(n), axis=0), n, 0)
    kinetic = kinetic.real

    def settled(centre: float) -> np.ndarray:
        trap, wave = -2 * np.pi * np.exp(-2 * ((x - centre) / waist) ** 2), np.exp(-(x**2))
        for _ in range(600):  # in imaginary time
            wave = wave - 0.02 * (kinetic @ wave + (trap + repulsion * wave**2) * wave)
            wave = wave / np.sqrt(dx * wave @ wave)
        return wave

    ground = settled(0.0)

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        parts = y.reshape(2, n)
        trap = 2 * np.pi * u[1] * (1 - jnp.exp(-2 * ((x - u[0]) / waist) ** 2))
        local = trap + repulsion * jnp.sum(parts**2, axis=0) - 1.5  # less the chemical potential
        real, imaginary = jnp.dot(parts, kinetic) + local * parts
        return jnp.append(imaginary, -real)

    def infidelity(y: jax.Array) -> jax.Array:
        return 1 - dx * jnp.sum(jnp.dot(y.reshape(2, n), ground) ** 2) / jnp.sum(y**2)

    def start(random: np.random.Generator) -> np.ndarray:
        centre, kick, chirp = random.uniform([-1.6, -0.4, -0.15], [-0.8, 0.4, 0.15])
        wave = settled(centre) * np.exp(1j * (kick * (x - centre) + chirp * (x - centre) ** 2))
        return np.append(wave.real, wave.imag)

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: 0.2 * infidelity(y) + 0.05 * u[0] ** 2 + 0.2 * (u[1] - 1) ** 2,
        terminal=lambda y: 5 * infidelity(y),
        start=start,
        lower=[-1.5, 0.5],
        upper=[1.5, 1.5],
        horizon=6.0,
        steps=30,
        substeps=10,
    )


def policy_rate() -> Plant:
    """A central bank that meets demand and cost shocks with a convex Phillips curve and a floor
    under its rate. States are the output gap, inflation, its expectation, the lending rate and the
    two shocks, all in percent; time is in years and the input is the policy rate.
    """

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        gap, inflation, expected, lending, demand, costs = y
        pressure = 1.2 * (jnp.exp(gap / 4) - 1)
        credibility = 0.4 / (1 + ((inflation - 2) / 3) ** 2)
        spread = 0.5 * jax.nn.softplus(-gap - 2)  # banks take fright in a slump
        return jnp.array(
            [
                demand - 0.6 * gap - 0.6 * (lending - expected - 1),
                1.5 * (expected + pressure + costs - inflation),
                0.5 * (inflation - expected) + credibility * (2 - expected),
                2 * (u[0] + spread - lending),
                -0.6 * demand,
                -0.9 * costs,
            ]
        )

    def loss(y: jax.Array) -> jax.Array:
        return (y[1] - 2) ** 2 + 0.5 * y[0] ** 2

    def start(random: np.random.Generator) -> np.ndarray:
        gap, inflation, lending, *shocks = random.uniform([-3, 0.5, 1, -2, -1], [2, 7, 5, 2, 3])
        return np.array([gap, inflation, 1 + inflation / 2, lending, *shocks])

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: loss(y) + 0.1 * (u[0] - 3) ** 2 + 0.2 * (u[0] - y[3]) ** 2,
        terminal=loss,
        start=start,
        lower=[0.0],
        upper=[10.0],
        horizon=8.0,
        steps=32,
        substeps=2,
    )


def wave_energy_buoy() -> Plant:
    """A heaving buoy with drag and stiff end springs, which draws power from a swell of two
    periods. States are heave, its speed, two of radiation memory and the time, in metres and
    seconds; the input is the generator's force in kN, and the cost is the kJ delivered, negated.
    """
    mass, buoyancy = 85.0, 195.0  # tonnes with the added mass, and kN/m

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        heave, speed, memory, radiated, time = y
        swell = 85 * jnp.sin(2 * np.pi * time / 7.5) + 40 * jnp.sin(2 * np.pi * time / 5.2 + 1)
        restoring = buoyancy * heave + 30 * heave * (heave / 1.5) ** 4
        drag = 8 * speed * jnp.sqrt(speed**2 + 0.01)
        return jnp.array(
            [
                speed,
                (swell + u[0] - restoring - drag - radiated) / mass,
                radiated,
                14 * speed - 1.2 * radiated - 2 * memory,
                1.0,
            ]
        )

    def start(random: np.random.Generator) -> np.ndarray:
        return random.uniform([-0.7, -0.6, -2, -4, 0], [0.7, 0.6, 2, 4, 17])

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: u[0] * y[1] + 0.0012 * u[0] ** 2,
        terminal=lambda y: -0.25 * (mass * y[1] ** 2 + buoyancy * y[0] ** 2),
        start=start,
        lower=[-120.0],
        upper=[120.0],
        horizon=24.0,
        steps=48,
        substeps=8,
    )


def lager_fermentation() -> Plant:
    """Twelve days of lager, to end dry and cool with little diacetyl or ester. States are sugar and
    active yeast in g/L, diacetyl and ethyl acetate in mg/L and the beer's temperature in Celsius;
    the input is the temperature of the tank's jacket.
    """

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        sugar, yeast, diacetyl, _, celsius = y
        warmth, hunger = celsius - 12, sugar / (sugar + 15)
        uptake = 6.5 * jnp.exp(0.09 * warmth) * hunger * yeast
        budding = 0.09 * uptake * (1 - yeast / 4)
        return jnp.array(
            [
                -uptake,
                budding - 0.15 * (1 - hunger) * yeast,
                0.02 * hunger * uptake - 0.16 * jnp.exp(0.13 * warmth) * yeast * diacetyl,
                0.2 * jnp.exp(0.1 * warmth) * uptake,
                0.14 * uptake + 0.9 * (u[0] - celsius),
            ]
        )

    def terminal(y: jax.Array) -> jax.Array:
        return (y[0] / 2) ** 2 + (y[2] / 0.1) ** 2 + (y[3] / 15) ** 2 + ((y[4] - 4) / 4) ** 2

    def start(random: np.random.Generator) -> np.ndarray:
        return random.uniform([72, 0.5, 0, 0, 8], [95, 1.1, 0, 0, 13])

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: 0.005 * (u[0] - y[4]) ** 2,
        terminal=terminal,
        start=start,
        lower=[0.0],
        upper=[20.0],
        horizon=12.0,
        steps=24,
        substeps=4,
    )
