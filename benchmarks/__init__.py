"""Long studies and all timings. Run each from a clone, as `python -m benchmarks.NAME`."""
