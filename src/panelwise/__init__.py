"""Fixed-effects regression whose p-values can be trusted.

The public interface is the names in `__all__` and those of `panelwise.studies`. All other modules are private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from panelwise.errors import PanelwiseError, PanelwiseWarning

if TYPE_CHECKING:
    from panelwise.api import feols
    from panelwise.results.fit import Fit

__version__ = "0.1.0"
__all__ = ["Fit", "PanelwiseError", "PanelwiseWarning", "feols"]

# Imported on first use, so that the command line starts at once.
_HOMES = {"feols": "api", "Fit": "results.fit"}


def __getattr__(name: str) -> Any:
    if name == "studies":
        return importlib.import_module("panelwise.studies")
    if name not in _HOMES:
        raise AttributeError(f"module 'panelwise' has no attribute {name!r}")
    return getattr(importlib.import_module(f"panelwise.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "studies"]
