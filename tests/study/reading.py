"""A panel, and a way to hear what reading a design says."""

from benchmarks.panel_and_cutoff_studies import study
from hte_frontier.designs.registry import build_study
from hte_frontier.errors import recording
from hte_frontier.study.roles import Roles

PANEL, PANEL_ROLES = study("panel: serial correlation", 1, 400, 6)
PANEL["G"] = PANEL.year.where(PANEL.W == 1).groupby(PANEL.unit).transform("min").fillna(0)


def read(data, roles=PANEL_ROLES, **more):
    with recording(muted=True) as said:
        return build_study(data, Roles(**roles | more)), " ".join(said)


def of_unit(values):
    """For each row, its unit's mean of the values that are not missing."""
    return values.groupby(PANEL.unit).transform("mean")
