"""A seventh dozen of plants, each in the units of its own field."""

import jax
import jax.numpy as jnp
import numpy as np

from .plant import Plant


def slab_caster() -> Plant:
    """A steel strand brought back to speed after a tundish change, with 75 mm of shell and a face
    above 900 Celsius after 12 m. States are the shell in mm and the face's Celsius along it; time
    is in minutes; inputs are the casting speed in m/min and two zones' spray water in L/m²s.
    """
    n, dz, conductivity, density, solidus = 12, 1.0, 30.0, 7400.0, 1490.0
    zone, aim = np.where(np.arange(n) < 4, 1, 2), np.linspace(1020, 940, n)

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        shell, face = y[:n], y[n:]
        conducted = conductivity * (solidus - face) / (shell / 1000)  # W/m²
        lost = (60 + 310 * u[zone] ** 0.55) * (face - 30) + 4.5e-8 * (face + 273) ** 4
        freezing = 6e4 * conducted / (density * 4.4e5)
        warming = 60 * (conducted - lost) / (density * 700 * shell / 3000)
        thickening = jnp.diff(shell**2, prepend=320 / u[0]) / (2 * shell * dz)  # from the mould on
        slope = jnp.diff(face, prepend=950 + 80 * u[0]) / dz
        return jnp.append(freezing - u[0] * thickening, warming - u[0] * slope)

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        return 8 * (u[0] - 1.5) ** 2 + jnp.mean(((y[n:] - aim) / 40) ** 2) + 0.02 * jnp.mean(u[1:])

    def start(random: np.random.Generator) -> np.ndarray:
        speed, first, last = random.uniform([0.8, 930, 900], [1.2, 1040, 970])
        shell = np.sqrt((320 + 590 * dz * np.arange(1, n + 1)) / speed)
        return np.append(shell, np.linspace(first, last, n))

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[0.7, 0.3, 0.05],
        upper=[1.6, 5.0, 1.5],
        horizon=24.0,
        steps=24,
        substeps=10,
        excess=lambda y: jnp.array([1 - y[n - 1] / 75, (900 - y[-1]) / 200]),
    )


def root_zone_irrigation() -> Plant:
    """A metre of loam under potatoes in a heat wave, by Richards' equation, with suction at 25 cm
    held to 40 kPa. States are volumetric water contents from the top down and the day; the input is
    the sprinklers' rate in mm/day, and the cost is in euros per hectare.
    """
    n, dz, porosity = 10, 100.0, 0.45
    roots = np.exp(-np.arange(n) / 2.5) / np.sum(np.exp(-np.arange(n) / 2.5))

    def suction(water: jax.Array) -> jax.Array:
        return 1.5 * (water / porosity) ** -5.4

    def conductivity(water: jax.Array) -> jax.Array:
        return 250 * (water / porosity) ** 13.8  # mm/day

    def demand(day: jax.Array) -> jax.Array:
        return 4.5 + 4 * jnp.exp(-(((day - 10) / 3) ** 2))

    def uptake(y: jax.Array) -> jax.Array:
        return demand(y[n]) * roots / (1 + (suction(y[:n]) / 200) ** 2)

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        water = y[:n]
        between = conductivity((water[1:] + water[:-1]) / 2)
        seeping = between * (1 + 102 * jnp.diff(suction(water)) / dz)
        evaporated = 0.6 * demand(y[n]) * (water[0] / porosity) ** 4
        net = jnp.diff(seeping, prepend=u[0] - evaporated, append=conductivity(water[-1]))
        return jnp.append(-(net + uptake(y)) / dz, 1.0)

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        stress = 1 - jnp.sum(uptake(y)) / demand(y[n])
        return 2 * u[0] + 0.05 * u[0] ** 2 + 60 * stress + 4 * conductivity(y[n - 1])

    def start(random: np.random.Generator) -> np.ndarray:
        top, bottom, day = random.uniform([0.26, 0.26, 0], [0.31, 0.31, 4])
        return np.append(np.linspace(top, bottom, n), day)

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[0.0],
        upper=[20.0],
        horizon=15.0,
        steps=30,
        substeps=16,
        excess=lambda y: suction(y[2:3]) / 40 - 1,
    )


def uneven_aged_forest() -> Plant:
    """Spruce growing through 5 cm diameter classes, logged for its present value in euros per
    hectare while 16 m²/ha of basal area and 8 stems/ha above 45 cm stay. States are stems/ha by
    class and the year; inputs are the shares felled each year of pulpwood, sawlogs and large trees.
    """
    n, width = 12, 5.0
    diameter = 7.5 + width * np.arange(n)
    grade, section = np.digitize(diameter, [20, 45]), np.pi * (diameter / 200) ** 2
    volume = 0.45 * section * 34 * (1 - np.exp(-diameter / 22))  # m³ in a stem
    price = 12 + 46 / (1 + np.exp((20 - diameter) / 3))  # euros per m³, at the stump
    overtopping = np.triu(np.ones((n, n))) - np.eye(n) / 2

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        stems = y[:n]
        basal, shade = jnp.dot(section, stems), jnp.dot(overtopping, section * stems)
        growth = 0.85 * (diameter / 28) ** 0.5 * jnp.exp(-diameter / 120 - (shade + basal) / 65)
        leaving = growth * stems / width * (np.arange(n) < n - 1)
        arriving = jnp.append(28 * jnp.exp(-basal / 20), leaving[:-1])
        dying = 0.003 + 1.5e-5 * shade**2 + 0.008 * (diameter / 60) ** 4
        return jnp.append(arriving - leaving - (dying + u[grade]) * stems, 1.0)

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        felled = u[grade] * y[:n] * volume
        logging = 0.3 * jnp.sum(felled) ** 2 + 1500 * jnp.sum(u**2)
        return jnp.exp(-0.03 * y[n]) * (logging - jnp.dot(price, felled))

    def start(random: np.random.Generator) -> np.ndarray:
        basal, quotient = random.uniform([20, 1.25], [32, 1.45])
        stems = quotient ** -np.arange(n) * random.uniform(0.85, 1.15, n)
        return np.append(stems * basal / (section @ stems), 0.0)

    return Plant(
        dynamics=dynamics,
        running=running,
        terminal=lambda y: -0.8 * jnp.exp(-0.03 * y[n]) * jnp.dot(price * volume, y[:n]),
        start=start,
        lower=[0.0, 0.0, 0.0],
        upper=[0.1, 0.15, 0.2],
        horizon=60.0,
        steps=20,
        substeps=4,
        excess=lambda y: 1 - jnp.array([jnp.dot(section, y[:n]) / 16, jnp.sum(y[8:n]) / 8]),
    )


def freeze_drying() -> Plant:
    """Primary drying of a vaccine, kept below its collapse at -32 Celsius without choking the duct.
    States are the cm dried and the ice's Celsius in centre and edge vials, the shelf's Celsius and
    the chamber's mTorr; time is in hours, and the inputs are the set points of the last two.
    """
    fill, latent, share = 1.1, 678.0, np.array([0.8, 0.2])  # cm, cal/g and of all the vials

    def sublimed(y: jax.Array) -> jax.Array:
        torr = 2.698e10 * jnp.exp(-6145 / (y[2:4] + 273.15))
        resistance = 1 + 5 * y[:2] / (1 + y[:2])
        return (torr - y[5] / 1000) / resistance * jax.nn.sigmoid((fill - y[:2]) / 0.02)  # g/cm²h

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        ice, shelf, torr = y[2:4], y[4], y[5] / 1000
        contact = 1 + 3.2 * torr / (1 + 0.46 * torr)  # cal/cm²hK
        heat = contact * (shelf - ice) + np.array([0.02, 0.2]) * (15 - ice)  # the walls radiate
        warming = (heat - latent * sublimed(y)) / (0.9 - 0.4 * y[:2])
        return jnp.concatenate([sublimed(y) / 0.9, warming, (u - y[4:]) / np.array([0.6, 0.2])])

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        return 0.02 * ((u[0] - y[4]) / 10) ** 2 + 0.02 * ((u[1] - 80) / 50) ** 2

    def excess(y: jax.Array) -> jax.Array:
        choking = jnp.dot(share, sublimed(y)) / (0.02 + 8e-4 * y[5]) - 1
        return jnp.append((y[2:4] + 32) / 10, choking)

    def start(random: np.random.Generator) -> np.ndarray:
        dried, ice, shelf, pressure = random.uniform([0, -40, -40, 60], [0.12, -36, -22, 100])
        return np.array([dried, 1.2 * dried, ice, ice + 0.7, shelf, pressure])

    return Plant(
        dynamics=dynamics,
        running=running,
        terminal=lambda y: 20 * (fill - y[0]),  # about the hours of drying that are left
        start=start,
        lower=[-45.0, 40.0],
        upper=[15.0, 200.0],
        horizon=12.0,
        steps=30,
        substeps=12,
        excess=excess,
    )


def freight_train() -> Plant:
    """A 10,000 t train in four blocks over a crest and a dip, under 80 km/h and 450 kN in its
    couplers. States are the blocks' speeds in m/s, the draft gears' stretch in metres and the km
    run; time is in seconds; inputs are the head and tail locomotives' efforts in kN.
    """
    mass, behind = 2500.0, 0.4 * np.arange(4)

    def couplers(y: jax.Array) -> jax.Array:
        return 1200 * y[4:7] + 4000 * y[4:7] ** 3 - 700 * jnp.diff(y[:4])

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        speed, place = y[:4], y[7] - behind
        altitude = np.array([9.0, -8.0])  # metres, of the crest and the dip
        offset = (place[:, None] - np.array([1.6, 3.4])) / 0.8
        grade = jnp.sum(-2 * offset * altitude * jnp.exp(-(offset**2)), axis=1) / 800
        resistance = 0.007 + 1e-4 * speed + 1.5e-5 * speed**2  # kN/t, after Davis
        pull = -jnp.diff(couplers(y), prepend=u[0], append=-u[1])
        change = pull / mass - resistance - 9.81 * grade
        return jnp.concatenate([change, -jnp.diff(speed), speed[:1] / 1000])

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        litres = jnp.sum(40 * jax.nn.softplus(u / 40) * y[np.array([0, 3])]) / 13e3  # of diesel
        return litres + 0.03 * (y[0] - 22) ** 2 + 0.05 * jnp.sum((u / 500) ** 2)

    def start(random: np.random.Generator) -> np.ndarray:
        speed, stretch, place = random.uniform([17, -0.1, -0.5], [21.5, 0.15, 0.4])
        return np.concatenate([speed + random.uniform(-0.1, 0.1, 4), np.full(3, stretch), [place]])

    return Plant(
        dynamics=dynamics,
        running=running,
        terminal=lambda y: -mass / 2 * jnp.sum(y[:4] ** 2 - 20**2) / 13e3,  # speed is fuel in hand
        start=start,
        lower=[-450.0, -300.0],
        upper=[600.0, 400.0],
        horizon=240.0,
        steps=40,
        substeps=12,
        excess=lambda y: jnp.append((couplers(y) / 450) ** 2 - 1, (3.6 * y[0] - 80) / 20),
    )


def diver_decompression() -> Plant:
    """A rebreather diver's ascent, under water and within 80% of Bühlmann's supersaturation. States
    are five tissues' nitrogen in bar, the depth in metres and the oxygen clock in percent; time is
    in minutes; inputs are the rate of ascent in m/min and the oxygen's set point in bar.
    """
    halftimes = np.array([5.0, 12.5, 27.0, 54.3, 109.0])
    rates, a, b = np.log(2) / halftimes, 2 / np.cbrt(halftimes), 1.005 - 1 / np.sqrt(halftimes)

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        dry = 0.95 + y[5] / 10  # bar, less the lungs' water vapour
        nitrogen = 0.1 * jax.nn.softplus((dry - u[1]) / 0.1)  # the loop holds at most pure oxygen
        clock = 0.55 * jnp.exp(2.4 * (dry - nitrogen - 1.3))
        return jnp.append(rates * (nitrogen - y[:5]), jnp.array([-u[0], clock]))

    def excess(y: jax.Array) -> jax.Array:
        ambient = 1.013 + y[5] / 10
        return jnp.append(y[:5] - ambient - 0.8 * (a + ambient / b - ambient), -y[5] / 10)

    def start(random: np.random.Generator) -> np.ndarray:
        depth, minutes = random.uniform([36, 28], [48, 45])
        breathed = 0.95 + depth / 10 - 1.3
        tissues = breathed + (0.75 - breathed) * np.exp(-rates * minutes)
        return np.append(tissues, [depth, 0.55 * minutes])

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: y[5] / 10 + 0.5 * (u[0] / 9) ** 2 + 0.3 * (u[1] - 1.2) ** 2,
        terminal=lambda y: y[5] + 10 * (y[6] / 60) ** 2,
        start=start,
        lower=[-3.0, 0.7],
        upper=[10.0, 1.6],
        horizon=45.0,
        steps=45,
        substeps=2,
        excess=excess,
    )


def polymer_flood() -> Plant:
    """Viscous oil swept from injector to producer, for its present value in millions of dollars.
    States are water saturations, polymer in kg per m³ of pore space and the year; inputs are the
    injection in m³/day and its polymer in kg/m³.
    """
    n, pores = 14, 4e5  # m³

    def phases(y: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        mobile, polymer = (y[:n] - 0.2) / 0.55, y[n:-1] / (y[:n] + 0.15)  # the rock adsorbs some
        water, oil = 0.3 * mobile**2 / (1 + 4 * polymer + 3 * polymer**2), (1 - mobile) ** 2 / 30
        return water / (water + oil), polymer, water + oil

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        (cut, polymer, _), turnover = phases(y), 365 * u[0] * n / pores
        flooding = -turnover * jnp.diff(cut, prepend=1.0)
        dosing = -turnover * jnp.diff(cut * polymer, prepend=u[1]) - 0.08 * y[n:-1]
        return jnp.concatenate([flooding, dosing, jnp.ones(1)])

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        cut, _, mobility = phases(y)
        bars = 0.02 * u[0] * jnp.mean(1 / mobility)
        margin = 300 * (1 - cut[-1]) - 12 * cut[-1] - 3 - 9 * u[1] - 0.1 * bars  # dollars per m³
        return -365e-6 * u[0] * margin * jnp.exp(-0.1 * y[-1])

    def start(random: np.random.Generator) -> np.ndarray:
        inlet, outlet = random.uniform([0.5, 0.24], [0.64, 0.4])
        saturation = inlet + (outlet - inlet) * np.sqrt(np.linspace(0, 1, n))
        return np.append(saturation, np.zeros(n + 1))

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[20.0, 0.0],
        upper=[350.0, 2.5],
        horizon=10.0,
        steps=30,
        substeps=10,
    )


def seizure_stimulation() -> Plant:
    """A seizure spreading along 16 mm of cortex, as a neural field with adaptation, quenched by two
    electrodes. States are the mean potentials above rest and the adaptation, both in mV; time is in
    ms, and the inputs are the electrodes' currents in mA.
    """
    n = 16
    x = np.arange(n) + 0.5
    synapses = np.exp(-np.abs(x[:, None] - x) / 1.5) / 3.1
    reach = 1 / (1 + ((x[:, None] - np.array([5.0, 11.0])) / 2) ** 2) ** 1.5

    def firing(y: jax.Array) -> jax.Array:
        return 80 * jax.nn.sigmoid((y[:n] - 8) / 1.8)  # Hz

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        potential, adaptation = y[:n], y[n:]
        drive = 0.38 * jnp.dot(synapses, firing(y)) + 7 * jnp.dot(reach, u)
        tiring = (0.6 * potential - adaptation) / 120
        return jnp.append((drive - potential - adaptation) / 10, tiring)

    def activity(y: jax.Array) -> jax.Array:
        return jnp.mean((firing(y) / 20) ** 2)

    def start(random: np.random.Generator) -> np.ndarray:
        focus, size, width, tired = random.uniform([4, 12, 1.5, 0], [12, 22, 3, 0.2])
        potential = size * np.exp(-(((x - focus) / width) ** 2))
        return np.append(potential, tired * potential)

    return Plant(
        dynamics=dynamics,
        running=lambda y, u: (activity(y) + 0.3 * jnp.sum(u**2)) / 100,
        terminal=lambda y: 0.5 * activity(y),
        start=start,
        lower=[-3.0, -3.0],
        upper=[3.0, 3.0],
        horizon=150.0,
        steps=30,
        substeps=4,
    )


def sterile_mosquitoes() -> Plant:
    """Sterile males released at two sites to thin the Aedes of a 1.2 km village through a wet
    season. States are wild females and sterile males per hectare in each 100 m strip, and the week;
    inputs are the releases at each site in thousands of males a week.
    """
    n, dx, hectares = 12, 100.0, 2.0
    x = dx * (np.arange(n) + 0.5)
    habitat = 500 + 400 * np.exp(-(((x - 850) / 250) ** 2))
    scatter = np.exp(-(((x[:, None] - np.array([300.0, 850.0])) / 180) ** 2))
    scatter = scatter / scatter.sum(axis=0)

    def dispersal(insects: jax.Array) -> jax.Array:
        return 5000 * jnp.diff(jnp.diff(insects), prepend=0.0, append=0.0) / dx**2

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        wild, sterile = y[:n], y[n:-1]
        capacity = habitat * (1 + 0.8 * jnp.exp(-(((y[-1] - 14) / 6) ** 2)))
        fertile = wild * wild / (wild + 0.5 * sterile + 2)
        emerging = 3 * fertile / (1 + 3.3 * fertile / capacity) + 1.0  # some fly in from outside
        released = 1000 * jnp.dot(scatter, u) / hectares
        females, males = emerging - 0.7 * wild, released - 1.1 * sterile
        return jnp.concatenate([females + dispersal(wild), males + dispersal(sterile), jnp.ones(1)])

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        return jnp.mean(y[:n]) / 200 + 0.012 * jnp.sum(u) + 0.3 * jnp.sum((u / 60) ** 2)

    def start(random: np.random.Generator) -> np.ndarray:
        share, week = random.uniform([0.3, 0], [1.1, 6])
        wild = share * habitat * random.uniform(0.8, 1.2, n)
        return np.concatenate([wild, np.zeros(n), [week]])

    return Plant(
        dynamics=dynamics,
        running=running,
        terminal=lambda y: jnp.mean(y[:n]) / 50,
        start=start,
        lower=[0.0, 0.0],
        upper=[80.0, 80.0],
        horizon=26.0,
        steps=26,
        substeps=8,
    )


def accelerator_cavity() -> Plant:
    """A superconducting cavity filled to 25 MV and held under beam as its own field detunes it.
    States are the voltage's two phases in MV, two wall modes' detuning in Hz and its rates, and the
    time in ms; inputs are the klystron's two phases in MV and the piezo tuner's volts.
    """
    bandwidth, modes = 2 * np.pi * 0.217, 2 * np.pi * np.array([0.26, 0.45])  # rad/ms
    lorentz, piezo = np.array([0.45, 0.3]), np.array([2.5, 1.0])  # Hz/MV² and Hz/V

    def beam(time: jax.Array) -> jax.Array:
        return jax.nn.sigmoid((time - 0.55) / 0.02)

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        real, imaginary, detuning, rate = y[0], y[1], y[2:4], y[4:6]
        slip = 2e-3 * np.pi * (200 + jnp.sum(detuning))  # tuned 200 Hz high beforehand
        pressed = piezo * u[2] - lorentz * (real**2 + imaginary**2)
        field = bandwidth * (u[:2] - y[:2]) + slip * jnp.array([-imaginary, real])
        loading = 24 * bandwidth * beam(y[6]) * np.eye(2)[0]
        ringing = modes**2 * (pressed - detuning) - modes / 40 * rate
        return jnp.concatenate([field - loading, rate, ringing, jnp.ones(1)])

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        error = ((y[0] - 25) ** 2 + y[1] ** 2) / 0.5**2
        return beam(y[6] - 0.05) * error + jnp.sum((u[:2] / 25) ** 2) + 0.3 * (u[2] / 60) ** 2

    def start(random: np.random.Generator) -> np.ndarray:
        spread = np.array([0.5, 0.5, 80, 40, 130, 110, 0])  # the last pulse leaves walls ringing
        return random.uniform(-spread, spread)

    return Plant(
        dynamics=dynamics,
        running=running,
        start=start,
        lower=[0.0, -30.0, -70.0],
        upper=[60.0, 30.0, 70.0],
        horizon=1.4,
        steps=35,
        substeps=4,
    )


def stratospheric_balloon() -> Plant:
    """A superpressure balloon that keeps station by choosing among winds that veer with height.
    States are km east, north and up, the kg of air carried as ballast and the hour; the input is
    the air pumped in, or vented if negative, in kg/h.
    """

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        _, north, height, ballast, hour = y
        bearing = 1.3 * (height - 18) + 0.4 * jnp.sin(2 * np.pi * hour / 24)
        wind = 12 + 1.5 * (height - 18) ** 2  # km/h
        floating = 18 - 6.4 * jnp.log((110 + ballast) / 145)
        eastward, northward = wind * jnp.cos(bearing) + 0.01 * north, wind * jnp.sin(bearing)
        pumped = u[0] * jnp.tanh(jnp.where(u[0] > 0, 110 - ballast, ballast) / 8)  # full or empty
        return jnp.array([eastward, northward, (floating - height) / 0.25, pumped, 1.0])

    def straying(y: jax.Array) -> jax.Array:
        return (y[0] ** 2 + y[1] ** 2) / 50**2

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        return straying(y) + 0.3 * (u[0] / 25) ** 2 + 0.02 * jax.nn.softplus(u[0] / 2)

    def start(random: np.random.Generator) -> np.ndarray:
        east, north, height, hour = random.uniform([-60, -50, 17, 0], [30, 50, 19, 24])
        return np.array([east, north, height, 145 * np.exp((18 - height) / 6.4) - 110, hour])

    return Plant(
        dynamics=dynamics,
        running=running,
        terminal=lambda y: 2 * straying(y),
        start=start,
        lower=[-25.0],
        upper=[25.0],
        horizon=18.0,
        steps=36,
        substeps=5,
    )


def block_trade() -> Plant:
    """A block of shares sold in a day, against concave impact and a book that thins as it is hit.
    States are the thousands of shares left, fast and slow impact and the forecast drift (in basis
    points, the last per hour), the book's relative depth and the hour. The input is the thousands
    of shares sold per hour, and the cost is the shortfall in dollars at 50 dollars a share.
    """

    def participation(y: jax.Array, u: jax.Array) -> jax.Array:
        return u[0] / (550 + 55 * (y[5] - 3.1) ** 2)  # the market is quiet at midday

    def dynamics(y: jax.Array, u: jax.Array) -> jax.Array:
        _, fast, slow, drift, depth, _ = y
        share = participation(y, u)
        push = share / jnp.sqrt(share + 0.02) / depth
        refill = 1.5 * (1 - depth) - 3 * share * depth
        return jnp.array(
            [-u[0], 4 * (25 * push - fast), 10 * push - 0.4 * slow, -drift / 2, refill, 1]
        )

    def running(y: jax.Array, u: jax.Array) -> jax.Array:
        slippage = 1.5 + 30 * participation(y, u) / y[4] + y[1] + y[2]
        return 5 * (u[0] * slippage - y[3] * y[0]) + 0.015 * y[0] ** 2

    def start(random: np.random.Generator) -> np.ndarray:
        return random.uniform([300, 0, -2, -6, 0.7, 0], [700, 3, 2, 6, 1.1, 0])

    return Plant(
        dynamics=dynamics,
        running=running,
        terminal=lambda y: 5 * y[0] * (y[2] + 20) + 3 * y[0] ** 2,  # the rest goes at the close
        start=start,
        lower=[0.0],
        upper=[250.0],
        horizon=6.5,
        steps=26,
        substeps=4,
    )
