"""The user's own functions and objects, which cannot always travel with a result."""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

from cipy.errors import CipyError


@dataclass(frozen=True)
class Unavailable:
    """Stands in for an object that was not saved, and raises when it is needed."""

    name: str

    def error(self, need: str) -> CipyError:
        """The error that says how to supply the object."""
        return CipyError(
            f"{need}, but your own {self.name!r} was not saved with the results. Pass it again: "
            f"cipy.load(path, context={{{self.name!r}: ...}})."
        )

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise self.error("This estimand calls your function")


def pack(objects: Mapping[str, Any]) -> dict[str, bytes]:
    """Pickle each object alone, so that one which cannot travel does not stop the rest."""
    packed = {}
    for name, value in objects.items():
        try:
            packed[name] = pickle.dumps(value)
        except Exception:  # lambdas, local functions and modules, with unrelated error types
            packed[name] = pickle.dumps(Unavailable(name))
    return packed


def unpack(packed: Mapping[str, bytes]) -> dict[str, Any]:
    """Undo ``pack``. Only unpickling calls this; saved files never do."""
    objects = {}
    for name, data in packed.items():
        try:
            objects[name] = pickle.loads(data)
        except (AttributeError, ImportError):  # defined in a script that is not running here
            objects[name] = Unavailable(name)
    return objects
