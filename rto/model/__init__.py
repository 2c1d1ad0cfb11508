"""What a modeller declares: a flowsheet, its sensors and its case."""
