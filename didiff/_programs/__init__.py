"""Programs that are compiled outside the user's `jit`, and kept in memory and on disk. `kept.py` is the way in."""
