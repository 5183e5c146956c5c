"""What programs may rely on. Lines of `public_names.txt` may be added or gain an optional argument.

Any other change to one breaks a program that was written against a release.
"""

import inspect
from importlib.metadata import distribution
from pathlib import Path

import rangestore
import rangestore.numcodecs
import rangestore.plugin
import rangestore.zarr
from rangestore.cli import commands
from rangestore.codecs.registry import codec_class, codec_names
from rangestore.output.vector.objects import Polygon, Polygons
from rangestore.xarray.accessor import Accessor
from rangestore.xarray.backend import RangestoreBackend

PINNED = Path(__file__).with_name("public_names.txt")


def called(name, function):
    signature = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    return f"{name}{inspect.Signature([each for each in bare if each.name != 'self'])}"


def described(name, member):
    member = getattr(member, "py_func", getattr(member, "__func__", member))
    if inspect.isfunction(member):
        yield called(name, member)
    elif not inspect.isclass(member) or not member.__module__.startswith("rangestore"):
        yield name
    elif issubclass(member, Exception):
        yield f"{name} < {', '.join(base.__name__ for base in member.__bases__)}"
    else:
        yield name
        members = {**dict.fromkeys(inspect.get_annotations(member)), **vars(member)}
        for key in (key for key in members if not key.startswith("_")):
            yield from described(f"{name}.{key}", members[key])


def public_names():
    for module in rangestore, rangestore.plugin:
        for name in module.__all__:
            yield from described(f"{module.__name__}.{name}", getattr(module, name))
    for module in rangestore.numcodecs, rangestore.zarr:
        yield from (f"{module.__name__}.{name}" for name in dir(module))
    yield from described("polygon", Polygon)
    yield from described("polygons", Polygons)
    yield from described("DataArray.rangestore", Accessor)
    yield called("xarray.open_dataset", RangestoreBackend.open_dataset)
    yield from (called(f"codec {name}", codec_class(name)) for name in codec_names())
    yield from (f"{point.group} {point.name}" for point in distribution("rangestore").entry_points)
    for name, command in commands.commands.items():
        for parameter in command.params:
            yield f"rangestore {name} {' '.join(parameter.opts + parameter.secondary_opts)}"


def test_public_names_and_signatures_are_as_pinned():
    assert sorted(public_names()) == PINNED.read_text().splitlines()
