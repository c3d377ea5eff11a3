"""Describes the public interface, and uses it. It must also run against the first release."""

import argparse
import dataclasses
import inspect
from unittest import mock

import numpy as np

import jaxpod
from jaxpod._cli.arguments import parse


def describe():
    """Each public name, with its arguments in order, as `name` or `name=default`.

    Those that are keyword-only, and so have no position, are entries of their own.
    """
    found = {}
    for module in jaxpod, jaxpod.cases, jaxpod.hjb, jaxpod.paper, jaxpod.plots:
        for name in module.__all__:
            found |= _described(f"{module.__name__}.{name}", getattr(module, name))
    # These have no public name, and are reached only as results.
    found |= _members("pod()", inspect.signature(jaxpod.pod).return_annotation)
    system = inspect.signature(jaxpod.read_system).return_annotation
    found |= _members("read_system()", system) | {"read_system() unpacks to": list(system._fields)}
    for group in "NAMES", "FAMILIES":
        found |= {f"cases.{group} has {name}": [] for name in getattr(jaxpod.cases, group, ())}
    return found | _command_line()


def _described(name, thing):
    if inspect.isfunction(thing):
        return _arguments(name, thing)
    if inspect.isclass(thing) and not issubclass(thing, Warning):
        made = _arguments(name, thing)
        # A class with private fields among its arguments is not for users to construct.
        is_made_for_users = any(each.startswith("_") for each in made[name])
        return ({name: []} if is_made_for_users else made) | _members(name, thing)
    return {name: []}


def _members(name, cls):
    fields = (
        [each.name for each in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    found = {}
    for member in sorted({*dir(cls), *fields} - set(dir(tuple) if issubclass(cls, tuple) else ())):
        if member == "__call__" or not member.startswith("_"):
            found |= _described(f"{name}.{member}", getattr(cls, member, None))
    return found


def _arguments(name, function):
    found = {name: []}
    for each in inspect.signature(function).parameters.values():
        text = str(each.replace(annotation=each.empty, default=each.empty))
        if each.default is not each.empty:
            text += f"={each.default!r}"
        if each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD):
            found[f"{name}(*, {text})"] = []
        elif each.name != "self":
            found[name].append(text + " /" * (each.kind is each.POSITIONAL_ONLY))
    return found


def _command_line():
    with mock.patch.object(
        argparse.ArgumentParser, "parse_known_args", autospec=True, return_value=(None, [])
    ) as parsing:
        parse([])
    return _flags("$ jaxpod", parsing.call_args.args[0])


def _flags(command, parser):
    found = {command: [each.dest for each in parser._actions if not each.option_strings]}
    for action in parser._actions:
        for flag in action.option_strings:
            kind = getattr(action.type, "__name__", "str")
            takes = "nothing" if action.nargs == 0 else f"{action.nargs or 1} {kind}"
            default = "required" if action.required else f"default {action.default!r}"
            # The default of --method is settled after parsing, and has a test of its own.
            found[f"{command} {flag}"] = [f"takes {takes}"] + [default] * (flag != "--method")
            found |= {f"{command} {flag} {choice}": [] for choice in action.choices or ()}
        if isinstance(action.choices, dict):
            for name, inner in action.choices.items():
                found |= _flags(f"{command} {name}", inner)
    return found


def program(problem, controller):
    """What a user of the first release might print, given a case and `jaxpod.solve` of it."""
    run = jaxpod.simulate(problem, controller)
    basis = jaxpod.pod(jaxpod.simulate(problem, np.zeros((problem.steps, 1))).states, 3)
    numbers = {
        "feedback cost": run.cost,
        "uncontrolled cost": controller.report.uncontrolled_cost,
        "LQR cost": jaxpod.simulate(problem, jaxpod.lqr(problem, clip=True)).cost,
        "open-loop cost": jaxpod.open_loop(problem).cost,
        "first singular value": basis.singular_values[0],
        "captured": basis.captured(),
        "first control": controller(problem.initial, 0.0)[0],
        "later control": controller(run.states[25], run.times[25])[0],
        "value": controller.value(problem.initial, 0.0),
    }
    return {name: float(number) for name, number in numbers.items()}
