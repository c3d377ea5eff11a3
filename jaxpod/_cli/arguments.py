"""The command line's grammar."""

import argparse
import importlib.metadata
import re
from collections.abc import Sequence
from typing import NoReturn

from .. import cases


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxpod: error: {message}. See `{self.prog} --help`.\n")


def _of_learn(learn: argparse.ArgumentParser) -> None:
    learn.add_argument("plant", metavar="PLANT.fmu")
    learn.add_argument("law", metavar="LAW.npz", help="where to save it, for `export`")
    learn.add_argument("--horizon", type=float, metavar="T", required=True)
    learn.add_argument("--steps", type=int, metavar="N", required=True)
    learn.add_argument("--bounds", type=float, nargs=2, metavar=("LO", "HI"), required=True)
    learn.add_argument("--control-weight", type=float, metavar="R", required=True)
    learn.add_argument("--target", type=float, nargs="+", metavar="Y", help="of the outputs")
    learn.add_argument("--infinite", action="store_true", help="one stationary law")
    learn.add_argument(
        "--start",
        nargs=3,
        action="append",
        metavar=("NAME", "LO", "HI"),
        help="draw a start value from this range; give it for each",
    )
    learn.add_argument("--budget", type=int, default=20_000, help="the most steps of the FMU")
    learn.add_argument("--seed", type=int, default=0)
    learn.add_argument("--log", metavar="DIR", help="keep the runs here, to carry on from")
    learn.add_argument("--overwrite", action="store_true", help="replace the law's file")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    # No abbreviations: each would be a promise that a later flag could break.
    parser = _Parser("jaxpod", description="Feedback control of PDEs.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=importlib.metadata.version("jaxpod"))
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="solve a named case or a file", allow_abbrev=False)
    reproduce = commands.add_parser("reproduce", help="run the paper's tests", allow_abbrev=False)
    export = commands.add_parser(
        "export", help="write a saved regional law as C or an FMU", allow_abbrev=False
    )
    export.add_argument("controller", metavar="SAVED", help="such as the controller.npz of `run`")
    export.add_argument("source", metavar="NAME.c|NAME.fmu", help="NAME.h goes beside NAME.c")
    export.add_argument("--overwrite", action="store_true", help="replace the files")
    export.add_argument("--precision", choices=["double", "float"], default="double")
    learn = commands.add_parser("learn", help="learn a law for an FMU", allow_abbrev=False)
    for command in export, learn:
        command.add_argument("--inputs", nargs="+", metavar="NAME", help="the FMU's")
        command.add_argument("--outputs", nargs="+", metavar="NAME", help="the FMU's")
    _of_learn(learn)
    cache = commands.add_parser("cache", help="show the store of compiled code", allow_abbrev=False)
    cache.add_argument("--clear", action="store_true", help="empty it")
    for command in run, reproduce:
        command.add_argument("--out", metavar="DIR", help="write figures and numbers here")
        command.add_argument("--cache", action="store_true", help="no longer needed: see `cache`")

    run.add_argument(
        "problem",
        metavar="CASE|FILE",
        help=f"{', '.join(cases.NAMES)}; a .mat, .npz or Octave file; or a folder of matrices",
    )
    run.add_argument("--json", action="store_true", help="print one JSON object")
    run.add_argument("--no-baselines", action="store_true", help="skip LQR and the optimum")

    method = run.add_argument_group("the method")
    method.add_argument(
        "--method",
        choices=["tube", "region", "alla-falcone"],
        help="by default region for a family, --starts, --infinite, --sensors or limits; else tube",
    )
    method.add_argument("--starts", metavar="FILE", help="sample starts for region, one a row")
    method.add_argument("--infinite", action="store_true", help="an infinite horizon")
    method.add_argument("--rank", type=int, help="axes of the grid")
    method.add_argument("--nodes", type=int, help="nodes along each axis")
    method.add_argument("--modes", type=int, help="POD modes, for tube or region")
    method.add_argument("--passes", type=int, help="the tube's most passes")
    method.add_argument("--seed", type=int, help="for tube or region")

    file = run.add_argument_group("for a file")
    file.add_argument("--horizon", type=float, metavar="T")
    file.add_argument("--steps", type=int, metavar="N")
    file.add_argument("--bounds", type=float, nargs=2, metavar=("LO", "HI"))
    file.add_argument("--control-weight", type=float, metavar="R")
    file.add_argument("--rate", type=float, help="the most that an input changes in unit time")
    file.add_argument("--move-weight", type=float, metavar="S", help="on each change of an input")
    file.add_argument(
        "--limits", type=float, nargs=2, metavar=("LO", "HI"), help="on y; with --outputs, on C y"
    )
    file.add_argument("--initial", metavar="VALUE_OR_FILE", help="in place of the file's y0 or x0")
    file.add_argument("--reynolds", type=float, metavar="RE", help="of a Navier-Stokes file")
    file.add_argument("--outputs", action="store_true", default=None, help="cost on C y + D u")
    file.add_argument(
        "--sensors",
        type=float,
        metavar="NOISE",
        help="control from C y, with noise of this deviation",
    )
    file.add_argument("--delay", type=int, metavar="STEPS", help="of the sensors")
    file.add_argument(
        "--names",
        nargs="+",
        action="extend",
        metavar="ROLE=NAME",
        help="other names, such as A=-K E=mass; an empty name ignores a variable",
    )
    # Left alone, argparse takes -1e-3 for a flag.
    negative = re.compile(r"-(\.?\d|inf|nan)", re.IGNORECASE)
    words = [f" {word}" if negative.match(word) else word for word in argv]
    arguments, unknown = parser.parse_known_args(words)
    if unknown:  # Reported by the command, so that the message points to its own help.
        listed = " ".join(word.strip() for word in unknown)
        commands.choices[arguments.command].error(f"unrecognized arguments: {listed}")
    return arguments
