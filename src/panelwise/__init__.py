"""Fixed-effects regression whose p-values can be trusted.

The public interface is the names in `__all__` and those of `panelwise.studies`. All other modules are private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from panelwise.errors import PanelwiseError, PanelwiseWarning

if TYPE_CHECKING:
    from panelwise import studies
    from panelwise.api import feols, singleton_gmm
    from panelwise.fama_macbeth_api import fama_macbeth
    from panelwise.inference.covariances.conley import Conley
    from panelwise.inference.covariances.driscoll_kraay import DriscollKraay
    from panelwise.inference.covariances.newey_west import NeweyWest
    from panelwise.io.files import read
    from panelwise.report.markup import latex
    from panelwise.resampling import bootstrap, jackknife
    from panelwise.results.audit import Audit
    from panelwise.results.fit import Fit
    from panelwise.results.fits import Fits
    from panelwise.results.gmm import GmmFit
    from panelwise.results.multiple_tests import multiple_tests
    from panelwise.results.staggered_fit import StaggeredFit
    from panelwise.results.trend_sensitivity import sensitivity
    from panelwise.side_by_side import coefplot, etable, iplot
    from panelwise.staggered_api import staggered

__version__ = "0.1.0"
__all__ = [
    "Audit",
    "Conley",
    "DriscollKraay",
    "Fit",
    "Fits",
    "GmmFit",
    "NeweyWest",
    "PanelwiseError",
    "PanelwiseWarning",
    "StaggeredFit",
    "bootstrap",
    "coefplot",
    "etable",
    "fama_macbeth",
    "feols",
    "iplot",
    "jackknife",
    "latex",
    "multiple_tests",
    "read",
    "sensitivity",
    "singleton_gmm",
    "staggered",
    "studies",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "Audit": "results.audit",
    "Conley": "inference.covariances.conley",
    "DriscollKraay": "inference.covariances.driscoll_kraay",
    "Fit": "results.fit",
    "Fits": "results.fits",
    "GmmFit": "results.gmm",
    "NeweyWest": "inference.covariances.newey_west",
    "StaggeredFit": "results.staggered_fit",
    "bootstrap": "resampling",
    "coefplot": "side_by_side",
    "etable": "side_by_side",
    "fama_macbeth": "fama_macbeth_api",
    "feols": "api",
    "iplot": "side_by_side",
    "jackknife": "resampling",
    "latex": "report.markup",
    "multiple_tests": "results.multiple_tests",
    "read": "io.files",
    "sensitivity": "results.trend_sensitivity",
    "singleton_gmm": "api",
    "staggered": "staggered_api",
}


def __getattr__(name: str) -> Any:
    if name == "studies":
        return importlib.import_module("panelwise.studies")
    if name not in _HOMES:
        raise AttributeError(f"module 'panelwise' has no attribute {name!r}")
    return globals().setdefault(name, getattr(importlib.import_module(f"panelwise.{_HOMES[name]}"), name))


def __dir__() -> list[str]:
    return list(__all__)
