"""A third dozen of plants, each in the units of its own field."""

import jax
import jax.numpy as jnp
import numpy as np

from .plant import Plant


def xenon_transient() -> Plant:
    """Axial iodine and xenon in a reactor that returns to full power under a limit on peaking.
    Amounts are relative to full power and time is in hours; inputs are rod insertion and power.
    """
    n, iodine_decay, xenon_decay, burnout = 12, 0.105, 0.076, 0.13
    z = (np.arange(n) + 0.5) / n  # from the top
    order = np.arange(1, n)
    modes = np.sqrt(2 / n) * np.cos(np.pi * np.outer(z, order))
    # The flux settles at once, against leakage and Doppler feedback in pcm.
    response = modes / (300 * order**2 + 900) @ modes.T
    nominal = 1 - 0.19 * np.cos(2 * np.pi * z)

    def settled(flux: np.ndarray) -> np.ndarray:
        return (xenon_decay + burnout) * flux / (xenon_decay + burnout * flux)

    def flux(y: jax.Array) -> jax.Array:
        rods = jax.nn.sigmoid((y[-2] - z) / 0.08) - 1 / (1 + np.exp((z - 0.25) / 0.08))
        reactivity = -2800 * (y[n:-2] - settled(nominal)) - 600 * rods
        shape = nominal * jnp.exp(jnp.dot(response, reactivity))
        return y[-1] * shape / jnp.mean(shape)

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        iodine, xenon, local = y[:n], y[n:-2], flux(y)
        made = (xenon_decay + burnout) * (0.95 * iodine + 0.05 * local)
        poisoning = made - (xenon_decay + burnout * local) * xenon
        return jnp.concatenate([iodine_decay * (local - iodine), poisoning, (u - y[-2:]) / 0.3])

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        offset = jnp.mean(np.sign(0.5 - z) * flux(y))
        return 1 - y[-1] + 5 * (1 - u[1]) ** 2 + offset**2 + 0.5 * (u[0] - 0.25) ** 2

    def start(random: np.random.Generator) -> np.ndarray:
        power, iodine_tilt, xenon_tilt = random.uniform([0.6, -0.3, -0.1], [0.85, 0.3, 0.1])
        iodine = power * nominal * (1 + iodine_tilt * np.cos(np.pi * z))
        xenon = settled(power * nominal) * (1 + xenon_tilt * np.cos(np.pi * z))
        return np.concatenate([iodine, xenon, [0.25, power]])

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[0.0, 0.5],
        upper=[0.6, 1.0],
        horizon=24.0,
        steps=24,
        substeps=6,
        excess=lambda y: flux(y) / 1.2 - 1,
    )


def river_oxygen() -> Plant:
    """Oxygen demand and dissolved oxygen along 64 km of river, kept fit for fish at least cost.
    Units are mg/L, km and days; inputs are the removal at two outfalls and an aerator's duty.
    """
    n, dx, speed, saturation = 16, 4.0, 15.0, 9.0
    x = (np.arange(n) + 0.5) * dx
    outfalls = np.eye(n)[:, [0, 6]] * np.array([40.0, 25.0]) * speed / dx
    aerator = np.eye(n)[8]

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        demand, oxygen = y[:n], y[n:]
        decay = 0.45 * demand * oxygen / (0.8 + oxygen)
        loading = jnp.dot(outfalls, 1 - u[:2])
        aeration = (0.6 + 2 * u[2] * aerator) * (saturation - oxygen)
        return jnp.append(
            loading - decay - speed * jnp.diff(demand, prepend=1.5) / dx,
            aeration - decay - speed * jnp.diff(oxygen, prepend=8.2) / dx,
        )

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        treatment = jnp.dot(np.array([1.0, 0.7]), 1 / (1.05 - u[:2]))
        return treatment + 1.5 * u[2] ** 2 + 0.01 * jnp.mean(y[:n] ** 2)

    def start(random: np.random.Generator) -> np.ndarray:
        spill = random.uniform(0, 3) * np.exp(-(((x - random.uniform(8, 30)) / 8) ** 2))
        sag = random.uniform(0.3, 1.5) * np.sin(np.pi * x / 80)
        return np.append(random.uniform(3, 5) + spill, 8.2 - sag)

    return Plant(
        dynamics=dynamics,
        running=running,
        terminal=lambda y: 0.05 * jnp.mean(y[:n] ** 2),
        start=start,
        lower=[0.5, 0.5, 0.0],
        upper=[0.97, 0.97, 1.0],
        horizon=6.0,
        steps=24,
        substeps=3,
        excess=lambda y: (6 - y[n + 3 :: 2]) / 6,
    )


def penstock_load_rejection() -> Plant:
    """Water hammer in a 1200 m penstock whose turbine has lost most of its load and must not race.
    Heads are in metres, flows in m³/s and time in seconds; speed and gate are per unit.
    """
    n, dx, area, celerity, gravity = 12, 100.0, 3.0, 1200.0, 9.81
    reservoir, rated_flow, friction = 200.0, 12.0, 0.012 / (2 * 1.95 * 3.0)

    def discharge(y: jax.Array) -> jax.Array:
        head = y[n - 1] / reservoir
        return rated_flow * y[-2] * head / (head**2 + 1e-4) ** 0.25  # a root that may reverse

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        head, flow, gate, speed = y[:n], y[n:-2], y[-2], y[-1]
        packing = -(celerity**2) / (gravity * area) * jnp.diff(flow, append=discharge(y)) / dx
        surge = -gravity * area * jnp.diff(head, prepend=reservoir) / dx
        torque = discharge(y) / rated_flow * head[-1] / reservoir * (2 - speed)
        machine = jnp.array([(u[0] - gate) / 0.8, (torque - 0.3 * speed) / 9])
        return jnp.concatenate([packing, surge - friction * flow * jnp.abs(flow), machine])

    def start(random: np.random.Generator) -> np.ndarray:
        gate, ringing, speed = random.uniform([0.7, -6, 0.99], [1.0, 6, 1.03])
        flow, along = 0.99 * rated_flow * gate, np.arange(1, n + 1)
        loss = friction * flow**2 * dx * along / (gravity * area)
        head = reservoir - loss + ringing * np.sin(np.pi * along / (2 * n))
        return np.concatenate([head, np.full(n, flow), [gate, speed]])

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: 100 * (y[-1] - 1) ** 2 + (u[0] - y[-2]) ** 2,
        start=start,
        lower=[0.05],
        upper=[1.0],
        horizon=16.0,
        steps=32,
        substeps=10,
        excess=lambda y: jnp.array([y[n - 1] - 240, 165 - y[n - 1]]) / reservoir,
    )


def gas_carburising() -> Plant:
    """Carbon diffusing into a gear tooth, boosted and then soaked towards a case profile. Units are
    weight per cent, millimetres, kelvin and hours; inputs are carbon potential and furnace setting.
    """
    n, dx = 20, 0.125
    depth = (np.arange(n) + 0.5) * dx
    wanted = 0.2 + 0.6 * np.exp(-(depth**2))

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        carbon, temperature = y[:n], y[n]
        between = (carbon[1:] + carbon[:-1]) / 2
        barrier = (37000 - 6600 * between) / (1.987 * temperature)
        diffusivity = 1.69e5 * jnp.exp(-1.6 * between - barrier)
        uptake = 0.5 * jnp.exp(9000 * (1 / 1200 - 1 / temperature)) * (u[:1] - carbon[0])
        flux = jnp.concatenate([uptake, -diffusivity * jnp.diff(carbon) / dx, jnp.zeros(1)])
        return jnp.append(-jnp.diff(flux) / dx, (u[1] - temperature) / 0.4)

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        grain_growth = jnp.exp((y[n] - 1220) / 30)
        return 0.02 * grain_growth + 0.05 * (u[0] - 0.8) ** 2 + 2e-6 * (u[1] - y[n]) ** 2

    def terminal(y: jax.Array) -> jax.Array:
        return 500 * jnp.mean((y[:n] - wanted) ** 2) + 1e-4 * (y[n] - 1130) ** 2

    def start(random: np.random.Generator) -> np.ndarray:
        core, skin, temperature = random.uniform([0.17, -0.08, 1080], [0.23, 0.15, 1180])
        return np.append(core + skin * np.exp(-depth / 0.25), temperature)

    return Plant(
        dynamics=dynamics,
        running=running,
        terminal=terminal,
        start=start,
        lower=[0.5, 1110.0],
        upper=[1.3, 1250.0],
        horizon=8.0,
        steps=32,
        substeps=8,
    )


def solar_trough() -> Plant:
    """Oil in a 150 m parabolic-trough loop, held at 280 Celsius at the outlet while a cloud clears.
    Units are Celsius, kW per metre and seconds; the input is the flow in kg/s.
    """
    n, length, inlet = 12, 150.0, 200.0
    along = np.arange(1, n + 1) / n

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        oil, wall, sun = y[:n], y[n:-1], y[-1]
        exchange = 0.2 * u[0] ** 0.8 * (wall - oil)
        loss = 3e-4 * (wall - 25) + 6e-13 * ((wall + 273.15) ** 4 - 298.15**4)
        carried = -2.3 * u[0] * jnp.diff(oil, prepend=inlet) * n / length
        clearing = (1 - sun) / 150
        return jnp.concatenate([carried + exchange, (sun - exchange - loss) / 0.8, clearing[None]])

    def start(random: np.random.Generator) -> np.ndarray:
        rise, bow, sun = random.uniform([50, -10, 0.4], [90, 10, 1.0])
        oil = inlet + rise * along + bow * np.sin(np.pi * along)
        return np.concatenate([oil, oil + 5 * sun, [sun]])

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: (((y[n - 1] - 280) / 5) ** 2 + 5 * (u[0] - 0.72) ** 2) / 60,
        start=start,
        lower=[0.25],
        upper=[1.2],
        horizon=600.0,
        steps=30,
        substeps=10,
    )


def racetrack_wall() -> Plant:
    """Landau-Lifshitz-Gilbert dynamics of a domain wall, moved along an 80 nm wire. Units are
    tesla, nanometres and nanoseconds; inputs are an axial field (mT) and the spin drift (m/s).
    """
    n, dx, width, gyromagnetic, damping = 16, 5.0, 8.0, 176.0, 0.3
    x = (np.arange(n) + 0.5) * dx
    anisotropy = np.array([25 / width**2, 0.0, -0.2])  # easy along the wire, hard out of its plane

    def wall(position: float, tilt: float) -> np.ndarray:
        across = 1 / np.cosh((x - position) / width)
        axial = -np.tanh((x - position) / width)
        return np.stack([axial, across * np.cos(tilt), across * np.sin(tilt)], axis=1).ravel()

    wanted = wall(50.0, 0.0)

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        m = y.reshape(n, 3)
        padded = jnp.concatenate([m[:1], m, m[-1:]])
        exchange = 25 * (padded[2:] + padded[:-2] - 2 * m) / dx**2
        field = exchange + anisotropy * m + np.array([1e-3, 0, 0]) * u[0]
        twist = jnp.cross(m, padded[2:] - padded[:-2]) / (2 * dx)
        torque = jnp.cross(m, u[1] * twist - gyromagnetic * field) + 0.1 * u[1] * twist
        return jnp.ravel(torque + damping * jnp.cross(m, torque)) / (1 + damping**2)

    def error(y: jax.Array) -> jax.Array:
        return jnp.sum((y - wanted) ** 2) / n

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: 10 * error(y) + 1e-3 * u[0] ** 2 + 1e-4 * u[1] ** 2,
        terminal=lambda y: 5 * error(y),
        start=lambda random: wall(random.uniform(26, 42), random.uniform(-0.4, 0.4)),
        lower=[-20.0, -80.0],
        upper=[20.0, 80.0],
        horizon=0.4,
        steps=20,
        substeps=14,
    )


def wind_turbine_gust() -> Plant:
    """A 5 MW turbine riding out a gust within limits on rotor speed and tower sway. Units are
    rad/s, metres and seconds; inputs are the pitch demand (degrees) and the torque (MN m).
    """
    radius = 63.0
    swept = 0.5 * 1.225 * np.pi * radius**2 / 1e6

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        rotor, sway, nodding, pitch, wind = y
        felt = wind - nodding
        ratio = rotor * radius / felt
        inverse = 1 / (ratio + 0.08 * pitch) - 0.035 / (pitch**3 + 1)
        capture = 0.5176 * (116 * inverse - 0.4 * pitch - 5) * jnp.exp(-21 * inverse)
        capture += 0.0068 * ratio
        thrust = swept * felt**2 * capture * (1.15 + capture)
        return jnp.array(
            [
                (swept * felt**3 * capture / rotor - u[1]) / 44,
                nodding,
                (thrust - 1.8 * sway - 0.02 * nodding) / 0.44,
                (u[0] - pitch) / 0.5,
                (13 - wind) / 8,
            ]
        )

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        wear = 2 * y[2] ** 2 + 0.01 * (u[0] - y[3]) ** 2 + 2 * (u[1] - 3.9) ** 2
        return wear - y[0] * u[1]

    return Plant(
        dynamics=dynamics,
        running=running,
        terminal=lambda y: 100 * (y[0] - 1.27) ** 2,
        start=lambda random: random.uniform([1.18, 0.25, -0.05, 8, 14], [1.27, 0.33, 0.05, 14, 17]),
        lower=[1.0, 2.5],
        upper=[25.0, 4.5],
        horizon=15.0,
        steps=30,
        substeps=5,
        excess=lambda y: jnp.array([y[0] / 1.33 - 1, y[1] / 0.42 - 1]),
    )


def chemotherapy_cycle() -> Plant:
    """A Gompertz tumour under a cytotoxic infusion, with Friberg's chain for the neutrophils, which
    must stay above 1.5e9 per litre. Units are mg/L, cm³, 1e9 cells per litre, days and mg/day.
    """
    baseline, transit = 5.0, 0.8

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        drug, tumour, marrow = y[0], y[1], y[2:]
        renewal = (1 - 2 * drug) * (baseline / marrow[-1]) ** 0.17
        kill = 0.2 * drug / (0.3 + drug)
        body = jnp.array(
            [
                u[0] / 50 - 1.5 * drug,
                (0.006 * jnp.log(1000 / tumour) - kill) * tumour,
                transit * (renewal - 1) * marrow[0],
            ]
        )
        return jnp.append(body, -transit * jnp.diff(marrow))

    def start(random: np.random.Generator) -> np.ndarray:
        tumour, count, recovery = random.uniform([20, 3, -0.1], [80, 6, 0.2])
        return np.append([0, tumour], count * (1 + recovery * np.linspace(1, 0, 5)))

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: y[1] / 50 + 5e-4 * u[0] ** 2,
        terminal=lambda y: y[1] / 2 + (y[2] - baseline) ** 2 / 4,
        start=start,
        lower=[0.0],
        upper=[25.0],
        horizon=42.0,
        steps=28,
        substeps=5,
        excess=lambda y: 1 - y[-1:] / 1.5,
    )


def boost_converter() -> Plant:
    """An averaged synchronous boost converter that starts up from 24 V to 48 V without passing 15 A
    in its choke. Units are amperes, volts and milliseconds; the input is the duty cycle.
    """

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        current, voltage = y
        inductance = 0.12 + 0.1 / (1 + (current / 20) ** 2)  # the core saturates
        return jnp.array(
            [
                (24 - 0.05 * current - (1 - u[0]) * voltage) / inductance,
                ((1 - u[0]) * current - voltage / 12) / 0.47,
            ]
        )

    def error(y: jax.Array) -> jax.Array:
        return (y[1] - 48) ** 2 + 0.1 * (y[0] - 8.1) ** 2

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: error(y) + 20 * (u[0] - 0.51) ** 2,
        terminal=error,
        start=lambda random: random.uniform([0, 25], [6, 38]),
        lower=[0.0],
        upper=[0.85],
        horizon=3.6,
        steps=36,
        substeps=2,
        excess=lambda y: y[:1] / 15 - 1,
    )


def tanker_track_keeping() -> Plant:
    """A directionally unstable tanker, in Norrbin's model, that joins a new leg in a cross current.
    Units are metres, degrees and seconds; the input is the rudder order.
    """

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        _, heading, turning, rudder, speed = y
        return jnp.array(
            [
                speed * jnp.sin(jnp.radians(heading)) + 0.3,
                turning,
                (0.04 * rudder * (speed / 7) ** 2 + 0.3 * turning - 4 * turning**3) / 80,
                2.5 * jnp.tanh((u[0] - rudder) / 10),  # the steering gear's top rate
                (49 - speed**2) / 4000 - 0.01 * turning**2 - 2e-6 * rudder**2,
            ]
        )

    def error(y: jax.Array) -> jax.Array:
        return (y[0] / 100) ** 2 + ((y[1] + 2.5) / 20) ** 2 + y[2] ** 2

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: (error(y) + (u[0] / 25) ** 2) / 60,
        terminal=lambda y: 2 * error(y),
        start=lambda random: random.uniform([-300, -25, -0.15, 0, 6], [300, 25, 0.15, 0, 7.5]),
        lower=[-35.0],
        upper=[35.0],
        horizon=360.0,
        steps=30,
        substeps=6,
    )


def laser_diode_edge() -> Plant:
    """Rate equations of a laser diode, switched to its high level without ringing. Carriers are in
    units of 1e8, photons of 1e5, time in nanoseconds and the drive in milliamperes.
    """

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        carriers, photons, current = y
        gain = 500 * (carriers - 1) / (1 + 0.015 * photons)
        return jnp.array(
            [
                0.0624 * current - carriers / 2 - 1e-3 * gain * photons,
                (gain - 500) * photons + 0.05 * carriers,
                (u[0] - current) / 0.03,
            ]
        )

    def start(random: np.random.Generator) -> np.ndarray:
        photons, ringing = random.uniform([0.3, -0.02], [1.0, 0.02])
        carriers = 2 + 0.015 * photons
        return np.array([carriers + ringing, photons, (carriers + photons) / 2 / 0.0624])

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: (y[1] - 3) ** 2 + 2e-4 * (u[0] - 40.4) ** 2,
        terminal=lambda y: 0.05 * (y[1] - 3) ** 2,
        start=start,
        lower=[10.0],
        upper=[70.0],
        horizon=0.6,
        steps=30,
        substeps=4,
    )


def genetic_toggle() -> Plant:
    """Two genes that repress each other, flipped from the LacI state to the TetR state by inducers.
    Proteins are in units of their repression thresholds, IPTG in mM, aTc in ng/mL, time in hours.
    """

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        messengers, proteins, inducers = y[:2], y[2:4], y[4:]
        active = proteins / (1 + (inducers / np.array([0.3, 30.0])) ** 2)
        transcription = 0.1 + np.array([6.0, 5.0]) / (1 + active[::-1] ** 2)
        return jnp.concatenate(
            [6 * (transcription - messengers), 0.9 * (messengers - proteins), 2 * (u - inducers)]
        )

    def error(y: jax.Array) -> jax.Array:
        return ((y[2] - 0.4) ** 2 + (y[3] - 4.4) ** 2) / 25

    def start(random: np.random.Generator) -> np.ndarray:
        proteins = random.uniform([4, 0.2], [6.5, 0.7])
        return np.concatenate([proteins * random.uniform(0.8, 1.2), proteins, [0, 0]])

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: error(y) + u[0] ** 2 + (u[1] / 100) ** 2,
        terminal=lambda y: 5 * error(y),
        start=start,
        lower=[0.0, 0.0],
        upper=[1.0, 60.0],
        horizon=10.0,
        steps=25,
        substeps=4,
    )
