"""Lists the public interface of the bigdp that is imported. Run on the first release, it printed interface.json."""

import argparse
import importlib
import inspect
import json
import sys
from unittest import mock

import bigdp
from bigdp.cli import examples
from bigdp.cli.main import main
from bigdp.odp import modules


def public_objects():
    """By the name that a program would write."""
    found = {}
    for prefix in ("bigdp", "bigdp.shapes", "bigdp.systems", "bigdp.odp"):
        module = importlib.import_module(prefix)
        found |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    with mock.patch.dict("sys.modules") as imported, mock.patch("sys.meta_path", list(sys.meta_path)):
        for name in [name for name in imported if name.partition(".")[0] in ("odp", "heterocl")]:
            del imported[name]
        modules.install()
        for prefix, module in {name: importlib.import_module(name) for name in modules._contents()}.items():
            names = [name for name in vars(module) if not name.startswith("_")]
            found |= {f"{prefix}.{name}": getattr(module, name) for name in names}
        found |= {f"heterocl.{name}": value for name, value in vars(imported["heterocl"]).items() if is_own(value)}
    return {name: value for name, value in found.items() if not name.startswith("heterocl._")}


def is_own(value):
    return getattr(value, "__module__", None) == "bigdp.odp.heterocl"


def parameters(function):
    """Each as "name", "name=default" or "*name", with a bare "*" before those that need their keyword."""
    signature = inspect.signature(function)
    plain = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    words = [str(parameter) for parameter in plain if parameter.name != "self"]
    keywords = [str(parameter) for parameter in plain if parameter.kind is parameter.KEYWORD_ONLY]
    if keywords and not any(parameter.kind is parameter.VAR_POSITIONAL for parameter in plain):
        words.insert(words.index(keywords[0]), "*")
    return [word.partition("=")[0] + "=..." if " at 0x" in word else word for word in words]


def names():
    """Each public name, with its parameters if it is a function or a class. Documented methods count too."""
    found = {}
    for name, value in public_objects().items():
        is_error = isinstance(value, type) and issubclass(value, BaseException)
        found[name] = parameters(value) if callable(value) and not is_error else None
        if name in ("bigdp.Result", "bigdp.System", "bigdp.MDP"):
            for member, attribute in inspect.getmembers(value):
                if not member.startswith("_"):
                    found[f"{name}.{member}"] = parameters(attribute) if inspect.isfunction(attribute) else None
    return found


def commands():
    """Each subcommand's flags."""
    parsers = []

    def keep(parser, words):
        parsers.append(parser)
        raise SystemExit

    with mock.patch.object(argparse.ArgumentParser, "parse_args", keep):
        main(["plot"])  # the one command whose flags are added only when it is named
    (subcommands,) = [action.choices for action in parsers[0]._actions if action.choices]
    every = {"bigdp": parsers[0], **subcommands}
    return {name: sorted(parser._option_string_actions) for name, parser in every.items()}


def describe():
    problem = bigdp.ValueIteration(bigdp.systems.Pendulum(), bigdp.Grid([0, 0], [1, 1], 4), discount=0.5)
    return {
        "names": names(),
        "commands": commands(),
        "built in": {"configs": examples.names(), "systems": sorted(bigdp.systems.BUILT_IN)},
        "keys": {"plan": sorted(bigdp.plan(problem, threads=1).to_dict())},
    }


if __name__ == "__main__":
    sections = [
        f' "{title}": {{\n' + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n }"
        for title, entries in describe().items()
    ]
    print("{\n" + ",\n".join(sections) + "\n}")
