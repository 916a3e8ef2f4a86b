"""Simulated panels, and the published simulations that use them."""

from panelwise.studies.cloning import cloning
from panelwise.studies.gmm_efficiency import singleton_gmm
from panelwise.studies.panels import clone, cloning_panel, firm_survey, gmm_panel, policy_panel, singleton_panel
from panelwise.studies.size import singleton_size

__all__ = [
    "clone",
    "cloning",
    "cloning_panel",
    "firm_survey",
    "gmm_panel",
    "policy_panel",
    "singleton_gmm",
    "singleton_panel",
    "singleton_size",
]
