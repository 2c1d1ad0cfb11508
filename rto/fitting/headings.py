"""What the columns of a fit's tables are called when people read them."""

from __future__ import annotations

from rto.report.tables import Column, Headings, quantity, spread

HEADINGS: Headings = {
    "reading": quantity("reading", error="sigma"),
    "sigma": spread("± of the sensor", "the standard deviation of the sensor's error."),
    "estimate": quantity("estimate", "the value that agrees with the model.", error="estimate_sigma"),
    "estimate_sigma": spread("± of the estimate", "its standard deviation."),
    "adjustment": quantity("adjustment", "the estimate less the reading.", digits=2),
    "statistic": Column(
        "test", "the adjustment over its standard deviation. A sound meter is seldom beyond 3.", digits=2
    ),
    "status": Column("status", 'an "unchecked" reading is one that no other reading can confirm.'),
    "variable": Column("variable"),
    "redundant": Column("checked by others"),
}

PARAMETER_HEADINGS: Headings = {
    "estimate": quantity("estimate", error="standard error"),
    "standard error": spread("standard error"),
    "lower 95 %": quantity("lower 95 %", error="standard error"),
    "upper 95 %": quantity("upper 95 %", error="standard error"),
}
