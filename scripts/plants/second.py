"""A second dozen of plants, each in the units of its own field."""

import jax
import jax.numpy as jnp
import numpy as np

from .plant import Plant


def autoclave_cure() -> Plant:
    """A 40 mm epoxy laminate, cured quickly without an exotherm or a large lag between core and
    skin. Units are Celsius, millimetres and minutes; the input is the air temperature.
    """
    n, dx = 10, 2.0
    x = (np.arange(n) + 0.5) / n

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        temperature, cure = y[:n], y[n:]
        arrhenius = 0.2 * jnp.exp(7500 * (1 / 423.15 - 1 / (temperature + 273.15)))
        rate = arrhenius * (0.15 + cure) * (1 - cure)
        inner = 15 * jnp.diff(temperature) / dx
        inward = jnp.concatenate([jnp.zeros(1), inner, 3 * (u - temperature[-1])])
        return jnp.append(jnp.diff(inward) / dx + 130 * rate, rate)

    def excess(y: jax.Array) -> jax.Array:
        lag = y[0] - y[n - 1]
        return jnp.array([y[0] - 180, y[n // 2] - 180, lag - 25, -lag - 25]) / 100

    def start(random: np.random.Generator) -> np.ndarray:
        temperature = random.uniform(20, 70) + random.uniform(0, 10) * x**2
        return np.append(temperature, np.full(n, random.uniform(0.01, 0.12)))

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: jnp.mean((1 - y[n:]) ** 2) + 0.1 * ((u[0] - 20) / 160) ** 2,
        terminal=lambda y: 200 * jnp.mean((1 - y[n:]) ** 2),
        start=start,
        lower=[40.0],
        upper=[180.0],
        horizon=120.0,
        steps=30,
        substeps=30,
        excess=excess,
    )


def tumour_hyperthermia() -> Plant:
    """Pennes' bioheat equation through 60 mm of tissue, where a tumour is warmed and its neighbours
    spared. Units are Celsius and minutes; inputs are two foci (W/kg) and the skin's water bolus.
    """
    n, dx = 24, 2.5
    depth = (np.arange(n) + 0.5) * dx
    tumour = (depth > 17.5) & (depth < 35)
    foci = np.exp(-(((depth[:, None] - np.array([21.0, 31.0])) / 8) ** 2))
    foci += 0.2 * np.exp(-depth / 20)[:, None]  # absorbed on the way in
    guarded = np.array([2, 4, 6, 14, 16])  # healthy tissue, up to both margins

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        skin = y[0] + 0.5 * (u[2] - y[0])
        conduction = 8.4 * jnp.diff(y, 2, prepend=skin, append=37.0) / dx**2
        dilation = 1 + np.where(tumour, 0.5, 4) * jax.nn.sigmoid(y - 42)
        return conduction - 0.06 * dilation * (y - 37) + jnp.dot(foci, u[:2]) / 60

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        comfort = 1e-3 * (u[2] - 30) ** 2
        return jnp.mean((y[tumour] - 44) ** 2) + 2e-5 * jnp.sum(u[:2] ** 2) + comfort

    def start(random: np.random.Generator) -> np.ndarray:
        leftover = random.uniform(0, 3) * np.exp(-(((depth - random.uniform(20, 32)) / 12) ** 2))
        return 37 - random.uniform(1, 8) * np.exp(-depth / 10) + leftover

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[0.0, 0.0, 10.0],
        upper=[120.0, 120.0, 40.0],
        horizon=20.0,
        steps=20,
        substeps=5,
        excess=lambda y: (y[guarded] - 41.5) / 5,
    )


def coastal_aquifer() -> Plant:
    """Boussinesq flow to the sea under three well fields, which serve a town while the water table
    keeps out salt and feeds a wetland. Units are metres, days and m³/day.
    """
    n, dx, breadth, conductivity, base, recharge = 20, 100.0, 1000.0, 20.0, 30.0, 5e-4
    x = (np.arange(n) + 0.5) * dx
    wells = np.array([5, 10, 15])
    placed = np.eye(n)[:, wells] / (dx * breadth)
    natural = np.sqrt(base**2 + recharge / conductivity * x * (2 * n * dx - x)) - base

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        potential = conductivity * (y + base) ** 2 / 2
        sea = conductivity * base**2 - potential[0]
        seepage = jnp.diff(potential, 2, prepend=sea, append=potential[-1]) / dx**2
        return (seepage + recharge - jnp.dot(placed, u)) / 0.15

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        lift = np.array([8.0, 14.0, 20.0]) - y[wells] + 0.01 * u
        imported = 1800 - jnp.sum(u)
        return 1e-3 * (0.004 * jnp.dot(u, lift) + 5e-4 * imported**2)

    def start(random: np.random.Generator) -> np.ndarray:
        mound = np.exp(-(((x - random.uniform(800, 1600)) / 350) ** 2))
        return random.uniform(0.9, 1.4) * natural + random.uniform(-0.2, 0.3) * mound

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[0.0, 0.0, 0.0],
        upper=[900.0, 900.0, 900.0],
        horizon=360.0,
        steps=24,
        substeps=12,
        excess=lambda y: jnp.array([0.35 - y[4], 0.9 - y[n - 1]]),
    )


def batch_crystalliser() -> Plant:
    """A population balance of seeded crystals, cooled for yield with few fines. Units are microns,
    millions of crystals and kg of solute per kg of solvent, Celsius and minutes.
    """
    n, dx = 24, 25.0
    size = (np.arange(n) + 0.5) * dx
    masses = 6.5e-10 * size**3

    def solubility(temperature: jax.Array | float) -> jax.Array:
        return 0.1 * 1.03 ** (temperature - 20)

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        counts, solute, temperature = y[:n], y[n], y[n + 1]
        drive = 0.01 * jax.nn.softplus((solute / solubility(temperature) - 1) / 0.01)
        births = 100 * drive**2 * jnp.dot(masses, counts)
        growing = 25 * drive * counts[:-1] / dx
        change = -jnp.diff(growing, prepend=births, append=0.0)
        deposition = jnp.dot(masses, change)
        return jnp.append(
            change, jnp.array([-deposition, (u[0] - temperature) / 8 + 40 * deposition])
        )

    def terminal(y: jax.Array) -> jax.Array:
        fines = jnp.sum(y[:5]) / jnp.sum(y[:n])
        return 10 * y[n] + fines

    def start(random: np.random.Generator) -> np.ndarray:
        seeds = np.exp(-0.5 * ((size - random.uniform(90, 140)) / 25) ** 2)
        seeds *= random.uniform(0.003, 0.008) / (masses @ seeds)
        temperature = random.uniform(40, 46)
        return np.append(seeds, [random.uniform(1.01, 1.06) * solubility(temperature), temperature])

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: 5e-6 * (u[0] - y[n + 1]) ** 2,
        terminal=terminal,
        start=start,
        lower=[10.0],
        upper=[48.0],
        horizon=120.0,
        steps=30,
        substeps=8,
    )


def rijke_tube() -> Plant:
    """Eight acoustic modes of a duct that a lagging heat source makes sing, quietened by a
    loudspeaker. Time is in acoustic transits and velocity in units of the mean flow.
    """
    n = 8
    order = np.arange(1, n + 1)
    frequency = np.pi * order
    damping = 0.1 * order**2 + 0.06 * np.sqrt(order)
    flame, speaker = 0.25, 0.7

    def king(velocity: jax.Array | float) -> jax.Array:
        return ((1 / 3 + velocity) ** 2 + 0.01) ** 0.25  # rounded where the flow reverses

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        velocity, pressure, heat = y[:n], y[n:-1], y[-1]
        release = king(jnp.dot(np.cos(frequency * flame), velocity)) - king(0.0)
        sources = 2 * heat * np.sin(frequency * flame) + 2 * u[0] * np.sin(frequency * speaker)
        compression = -frequency * velocity - damping * pressure - sources
        return jnp.concatenate([frequency * pressure, compression, (release - heat)[None] / 0.2])

    def start(random: np.random.Generator) -> np.ndarray:
        amplitude, phase = np.zeros(n), random.uniform(0, 2 * np.pi, n)
        amplitude[:2] = random.uniform([0.3, 0], [0.8, 0.2])
        return np.concatenate([amplitude * np.cos(phase), amplitude * np.sin(phase), [0.0]])

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: jnp.sum(y[:-1] ** 2) / 2 + u[0] ** 2,
        terminal=lambda y: jnp.sum(y[:-1] ** 2),
        start=start,
        lower=[-0.2],
        upper=[0.2],
        horizon=8.0,
        steps=40,
        substeps=8,
    )


def erbium_amplifier() -> Plant:
    """The inversion along 10 m of erbium fibre, pumped from both ends to bring two channels back to
    20 dB of gain. Powers are in milliwatts and time in milliseconds.
    """
    n, length = 16, 10.0
    dz = length / n
    z = (np.arange(n) + 0.5) / n
    absorption, emission = np.array([[1.3], [0.6]]), np.array([[1.2], [0.9]])  # 1532 and 1555 nm

    def nepers(y: jax.Array) -> jax.Array:
        return ((absorption + emission) * y - absorption) * dz

    def taken(gains: jax.Array) -> jax.Array:
        return -jnp.diff(jnp.exp(jnp.cumsum(gains, axis=-1)), prepend=1.0)

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        loss = -(1 - y) * dz
        pumped = u[0] * taken(loss) + u[1] * taken(loss[::-1])[::-1]
        signals = 0.1 * jnp.sum(taken(nepers(y)), axis=0)
        return -y / 10 + (980 / 1545 * pumped + signals) / (6.4 * dz)

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        decibels = 10 / np.log(10) * jnp.sum(nepers(y), axis=1)
        return jnp.mean((decibels - 20) ** 2) + 1e-3 * jnp.sum(u**2)

    def start(random: np.random.Generator) -> np.ndarray:
        mean, tilt, bow = random.uniform([0.58, -0.1, 0], [0.76, 0.1, 0.08])
        return mean + tilt * np.cos(np.pi * z) + bow * np.cos(2 * np.pi * z)

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[0.0, 0.0],
        upper=[60.0, 60.0],
        horizon=0.6,
        steps=24,
        substeps=3,
    )


def wet_lane_change() -> Plant:
    """A single-track car with saturating tyres that swerves one lane on a wet road, within its
    stability envelope. Units are SI; inputs are steering rate and acceleration.
    """
    mass, inertia, front, rear, grip = 1500.0, 2500.0, 1.2, 1.5, 0.55 * 9.81
    loads = mass * grip * np.array([rear, front]) / (front + rear)

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        _, heading, forward, sideways, yaw, steer = y
        drift = jnp.arctan((sideways + np.array([front, -rear]) * yaw) / forward)
        available = loads * jnp.sqrt(1 - (u[1] / grip) ** 2)
        stiffness = np.array([8e4, 9e4])
        force = available * jnp.tanh(stiffness * (np.array([1, 0]) * steer - drift) / available)
        return jnp.array(
            [
                forward * jnp.sin(heading) + sideways * jnp.cos(heading),
                yaw,
                u[1] + sideways * yaw - force[0] * jnp.sin(steer) / mass,
                (force[0] * jnp.cos(steer) + force[1]) / mass - forward * yaw,
                (front * force[0] * jnp.cos(steer) - rear * force[1]) / inertia,
                u[0],
            ]
        )

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        tracking = (y[0] - 3.5) ** 2 + 10 * y[1] ** 2 + 0.05 * (y[2] - 22) ** 2
        return tracking + 5 * u[0] ** 2 + 0.1 * u[1] ** 2

    def excess(y: jax.Array) -> jax.Array:
        turning = y[2] * y[4] / (0.85 * grip)
        return jnp.array([turning - 1, -turning - 1, (y[0] - 3.7) / 3.5])

    return Plant(
        dynamics=dynamics,
        running=running,
        start=lambda random: random.uniform(
            [-0.5, -0.03, 18, 0, -0.03, 0], [0.8, 0.03, 27, 0, 0.03, 0]
        ),
        lower=[-0.3, -3.0],
        upper=[0.3, 1.5],
        horizon=3.0,
        steps=30,
        substeps=4,
        excess=excess,
    )


def servo_motor() -> Plant:
    """An interior permanent-magnet motor, run up to 200 rad/s within its inverter's 15 A. States
    are the d and q currents and the speed, inputs the d and q voltages, and time is in seconds.
    """
    resistance, direct, quadrature, magnet, pairs = 0.5, 4e-3, 6e-3, 0.1, 4

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        flux_d, flux_q = direct * y[0] + magnet, quadrature * y[1]
        torque = 1.5 * pairs * (flux_d * y[1] - flux_q * y[0])
        return jnp.array(
            [
                (u[0] - resistance * y[0] + pairs * y[2] * flux_q) / direct,
                (u[1] - resistance * y[1] - pairs * y[2] * flux_d) / quadrature,
                (torque - 1 - 2e-3 * y[2]) / 5e-4,
            ]
        )

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        return (y[2] - 200) ** 2 + 0.75 * jnp.sum(y[:2] ** 2) + 2e-3 * jnp.sum(u**2)

    return Plant(
        dynamics=dynamics,
        running=running,
        start=lambda random: random.uniform([-3, -2, -20], [0, 6, 110]),
        lower=[-110.0, -110.0],
        upper=[110.0, 110.0],
        horizon=0.018,
        steps=30,
        substeps=4,
        excess=lambda y: (jnp.sum(y[:2] ** 2, keepdims=True) / 15**2 - 1) / 2,
    )


def compressor_recycle() -> Plant:
    """A Greitzer compressor after a drop in demand, kept 10% clear of surge with little recycling.
    Units are kg/s, bar and seconds; inputs are the set points of the recycle valve and the speed.
    """

    def delivered(flow: jax.Array | float, speed: jax.Array | float) -> jax.Array | float:
        x = flow / (5 * speed) - 1
        return 1 + speed**2 * (0.6 + 0.36 * (1 + 1.5 * x - 0.5 * x**3))

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        flow, pressure, valve, speed = y
        outflow = (7.3 + 6 * valve) * jnp.sqrt(pressure - 1)
        return jnp.array(
            [
                40 * (delivered(flow, speed) - pressure),
                0.077 * (flow - outflow),
                (u[0] - valve) / 0.5,
                (u[1] - speed) / 2,
            ]
        )

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        power = y[0] * y[3] ** 2 / 11
        return 20 * (y[1] - 2.25) ** 2 + power + 0.5 * u[0] ** 2 + 20 * (u[1] - y[3]) ** 2

    def start(random: np.random.Generator) -> np.ndarray:
        coefficient, valve, speed = random.uniform([12, 0.15, 0.95], [13.5, 0.45, 1.03])
        flow = coefficient * speed
        return np.array([flow, delivered(flow, speed), valve, speed])

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[0.0, 0.9],
        upper=[1.0, 1.05],
        horizon=9.0,
        steps=30,
        substeps=8,
        excess=lambda y: 1 - y[:1] / (11 * y[3]),
    )


def two_link_arm() -> Plant:
    """A two-link arm in a vertical plane that lifts its tool to a point and holds it there. Units
    are radians from hanging, metres, seconds and newton metres.
    """
    upper_arm, forearm, elbow_mass, tool_mass = 0.5, 0.4, 3.0, 2.0
    coupling, distal = tool_mass * upper_arm * forearm, tool_mass * forearm**2
    proximal = (elbow_mass + tool_mass) * upper_arm**2

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        shoulder, elbow, swing, bend = y
        cross = distal + coupling * jnp.cos(elbow)
        whole, tip = proximal + 2 * cross - distal + 0.2, distal + 0.1  # with the rotors
        weight = 9.81 * tool_mass * forearm * jnp.sin(shoulder + elbow)
        carried = 9.81 * (elbow_mass + tool_mass) * upper_arm * jnp.sin(shoulder) + weight
        whirl = coupling * jnp.sin(elbow)
        first = u[0] - carried + whirl * bend * (2 * swing + bend) - swing
        second = u[1] - weight - whirl * swing**2 - 0.5 * bend
        pushed = jnp.array([tip * first - cross * second, whole * second - cross * first])
        return jnp.append(y[2:], pushed / (whole * tip - cross**2))

    def miss(y: jax.Array) -> jax.Array:
        reach = upper_arm * jnp.sin(y[0]) + forearm * jnp.sin(y[0] + y[1])
        height = -upper_arm * jnp.cos(y[0]) - forearm * jnp.cos(y[0] + y[1])
        return (reach - 0.65) ** 2 + (height - 0.15) ** 2

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: 10 * miss(y) + 0.02 * jnp.sum(y[2:] ** 2) + 5e-4 * jnp.sum(u**2),
        terminal=lambda y: 50 * miss(y) + 0.5 * jnp.sum(y[2:] ** 2),
        start=lambda random: random.uniform([-0.4, 0.4, -0.5, -0.5], [0.6, 1.5, 0.5, 0.5]),
        lower=[-45.0, -15.0],
        upper=[45.0, 15.0],
        horizon=1.2,
        steps=30,
        substeps=3,
    )


def satellite_slew() -> Plant:
    """A rigid satellite with a bias of wheel momentum, turned to rest at a new attitude. States are
    modified Rodrigues parameters and rates in rad/s; torques are in newton metres.
    """
    inertia, bias = np.array([120.0, 90.0, 60.0]), np.array([0.0, 2.0, 0.0])

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        attitude, rate = y[:3], y[3:]
        turning = (
            (1 - jnp.dot(attitude, attitude)) * rate
            + 2 * jnp.cross(attitude, rate)
            + 2 * jnp.dot(attitude, rate) * attitude
        )
        return jnp.append(turning / 4, (u - jnp.cross(rate, inertia * rate + bias)) / inertia)

    def error(y: jax.Array) -> jax.Array:
        return 16 * jnp.sum(y[:3] ** 2) + 50 * jnp.sum(y[3:] ** 2)

    def start(random: np.random.Generator) -> np.ndarray:
        axis = random.normal(size=3)
        attitude = np.tan(np.radians(random.uniform(30, 100)) / 4) * axis / np.linalg.norm(axis)
        return np.append(attitude, random.uniform(-0.01, 0.01, 3))

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: error(y) + 2 * jnp.sum(u**2),
        terminal=lambda y: 30 * error(y),
        start=start,
        lower=[-0.4, -0.4, -0.4],
        upper=[0.4, 0.4, 0.4],
        horizon=60.0,
        steps=30,
        substeps=2,
    )


def glasshouse_mites() -> Plant:
    """Spider mites on a crop, fought by releasing predators and by a spray that harms both. Units
    are mites per leaf and days; the spray's residue is in label doses.
    """

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        pests, predators, residue = y
        eaten = 2.5 * pests / (15 + pests) * predators
        return jnp.array(
            [
                0.2 * pests * (1 - pests / 150) - eaten - 0.4 * residue * pests,
                0.14 * eaten - (0.12 + 0.6 * residue) * predators + u[0],
                u[1] - 0.35 * residue,
            ]
        )

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: (y[0] / 15) ** 2 + 2 * u[0] + 8 * u[0] ** 2 + 4 * u[1] + 8 * u[1] ** 2,
        terminal=lambda y: 5 * (y[0] / 15) ** 2,
        start=lambda random: random.uniform([6, 0, 0], [35, 1.5, 0.2]),
        lower=[0.0, 0.0],
        upper=[0.5, 0.4],
        horizon=42.0,
        steps=21,
        substeps=6,
    )
