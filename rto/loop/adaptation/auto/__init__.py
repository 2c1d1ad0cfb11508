"""The optimizer that needs no tuning. `stage.py` gives the method in outline."""
