"""What a case states and the design studies leave out."""

from __future__ import annotations

from rto.model.case import Case
from rto.model.flowsheet import view_of
from solvers.errors import Notice, listing

# A simulation of the loop warns of the same things, with advice that is for a run.
KINDS = ("outside-the-block", "delay-not-simulated")


def omissions(case: Case) -> list[Notice]:
    found = list(dict.fromkeys([*view_of(case.model).warnings(), *view_of(case.plant).warnings()]))
    if late := [sensor.tag for sensor in case.sensors if sensor.delay]:
        words = (
            f"This study takes {listing(late)} as read afresh in every cycle, with no delay. A slow or late result is "
            "worth less than that: rehearse it in a run of the loop, with rto.Laboratory."
        )
        found.append(Notice("delay-ignored", words))
    return found
