"""What programs may rely on. A line of public.txt may gain optional parameters, but never lose anything."""

import dataclasses
import inspect
import pkgutil
from importlib import import_module
from pathlib import Path

import typer

import geonorm_dask as gn
from geonorm_dask.cli.app import app
from geonorm_dask.service.campaigns.recipe import Recipe
from geonorm_dask.service.campaigns.steps import STEPS, step_keys


def signature(function):
    parameters = [item.replace(annotation=item.empty) for item in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([item for item in parameters if item.name != "self"]))


def members(name, kind):
    fields = [item.name for item in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    yield name + ("" if fields or issubclass(kind, Exception) else signature(kind))
    yield from (f"{name}.{field}" for field in fields if field[0] != "_")
    for key, value in inspect.getmembers(kind):
        if key[0] != "_" and key not in fields and not hasattr(Exception, key):
            yield f"{name}.{key}{signature(value) if callable(value) else ''}"


def python_names():
    packages = [item.name for item in pkgutil.iter_modules(gn.__path__) if item.ispkg]
    for module in (gn, *(import_module(f"geonorm_dask.{package}") for package in packages)):
        for key in getattr(module, "__all__", ()):
            value, name = getattr(module, key), f"{module.__name__}.{key}"
            if inspect.isclass(value):
                yield from members(name, value)
            else:
                assert key == "__version__" or value.__doc__
                yield name + (signature(value) if callable(value) and (module is gn or key not in gn.__all__) else "")


def commands(command, name="geonorm"):
    flags = ["|".join(item.opts + item.secondary_opts) for item in command.params if item.param_type_name == "option"]
    yield " ".join(
        [
            name,
            *(item.metavar or item.name.upper() for item in command.params if item.param_type_name == "argument"),
            *sorted(flags),
        ]
    )
    for key, member in getattr(command, "commands", {}).items():
        yield from commands(member, f"{name} {key}")


def surface():
    recipes = [f"recipe {' '.join(sorted(Recipe.model_fields))}"]
    recipes += [" ".join(["recipe step", name, *sorted(step_keys(name))]) for name in STEPS]
    return [*python_names(), *sorted(commands(typer.main.get_command(app))), *recipes]


def test_the_public_names_are_those_that_were_pinned():
    assert surface() == (Path(__file__).parent / "public.txt").read_text().splitlines()
