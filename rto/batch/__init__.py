"""Run any study at a table of points, in chunks, on workers, keeping what is finished."""
