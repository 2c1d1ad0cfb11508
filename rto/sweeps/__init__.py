"""Run one study at many points. Only `entry` and `cases` know the closed loop and sensor design."""
