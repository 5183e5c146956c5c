"""Every error that rangestore raises. A message names the cause and the remedy."""

import importlib
from types import ModuleType


class RangestoreError(Exception):
    """The base of every error that rangestore raises."""


class OptionError(RangestoreError, ValueError):
    """An argument is wrong, or two arguments contradict each other."""


class SourceError(RangestoreError):
    """A source is missing, unreadable or ambiguous."""


class StoreError(RangestoreError):
    """A store or output is missing, in the way, incomplete, locked or out of reach."""


class DamageError(StoreError):
    """Stored bytes are cut, changed or missing, or no longer match the index."""


class MissingDependencyError(RangestoreError, ImportError):
    """The job needs an extra or a codec plugin that is not installed."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional module, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingDependencyError(
            f"This needs {module.partition('.')[0]}, from the '{extra}' extra. "
            f'In the rangestore folder, run: pip install ".[{extra}]"'
        ) from error
