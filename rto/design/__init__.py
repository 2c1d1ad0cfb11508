"""Design questions, answered in money: which sensors, which parameters, and whether RTO pays."""
