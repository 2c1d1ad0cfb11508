"""The bundled plants and the unit blocks they are built from."""

import sys
from pathlib import Path

# Python would pass over a user's own folder of this name if it has no __init__.py. Its modules come before ours.
__path__[:0] = [
    str(folder)
    for folder in dict.fromkeys(Path(entry, __name__).resolve() for entry in sys.path)
    if any(folder.glob("*.py")) and not any(folder.glob("__init__.py")) and not any(folder.glob("test_*.py"))
]
