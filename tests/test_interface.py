"""What was released keeps working: every name, argument, flag and key, and a program's numbers."""

import json
from pathlib import Path

import pytest
from interface import describe, program

import jaxpod
from jaxpod._cli import main
from jaxpod._cli.arguments import parse
from jaxpod._cli.method import chosen_method
from jaxpod._cli.problem import chosen_problem

_LINES = (Path(__file__).parent / "data" / "interface.txt").read_text("utf-8").splitlines()
RECORDED = [
    (name, parts.split("; ") if parts else [])
    for name, _, parts in (line.partition(" :: ") for line in _LINES)
    if name and not name.startswith("#")
]
JSON_KEY = "--json has "

# What `program` gave under the first release, in float64.
RELEASED = {
    "feedback cost": 0.45970031,
    "uncontrolled cost": 1.100632896,
    "LQR cost": 0.4597003097,
    "open-loop cost": 0.4597003097,
    "first singular value": 11.98206193,
    "captured": 0.8059046221,
    "first control": 0.3208634637,
    "later control": -0.3182922324,
    "value": 0.4597003093,
}
TOLERANCE = 1e-4  # relative: below the tube's own, 5e-4
# The tube stops by its cost, which is flat at the optimum, so it fixes the controls less closely.
CONTROL_TOLERANCE = 1e-3  # absolute, for controls within ±1


def test_nothing_recorded_has_gone_or_moved_or_changed_its_default():
    today = describe()
    broken = {
        name: f"was {parts}, and is {today.get(name, 'gone')}"
        for name, parts in RECORDED
        if not name.startswith(JSON_KEY)
        and (name not in today or today[name][: len(parts)] != parts)
    }
    assert not broken


def test_an_argument_added_to_a_recorded_name_is_optional():
    today, recorded = describe(), dict(RECORDED)
    added = [
        (name, each) for name in recorded for each in today.get(name, [])[len(recorded[name]) :]
    ]
    for entry in today.keys() - recorded.keys():
        name, _, keyword = entry.partition("(*, ")
        if keyword and name in recorded:
            added.append((name, keyword))
    assert not [(name, each) for name, each in added if "=" not in each and each[0] != "*"]


def test_the_tube_is_still_the_default_on_the_command_line():
    arguments = parse(["run", "local-actuator"])
    assert isinstance(chosen_method(arguments, chosen_problem(arguments)), jaxpod.Tube)


def test_the_json_keeps_its_keys(capsys):
    assert main(["run", "local-actuator", "--json", "--no-baselines"]) == 0
    keys = {name.removeprefix(JSON_KEY) for name, _ in RECORDED if name.startswith(JSON_KEY)}
    assert keys and keys <= json.loads(capsys.readouterr().out).keys()


def test_a_program_for_the_first_release_gives_the_same_numbers(problem, controller):
    numbers = program(problem, controller)
    for name, released in RELEASED.items():
        allowed = CONTROL_TOLERANCE if name.endswith(" control") else TOLERANCE * abs(released)
        assert numbers[name] == pytest.approx(released, abs=allowed), name
