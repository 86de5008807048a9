"""Runs the command line that follows, which is Flower's own `flower-supernode`, and ends the process when that returns.

After some connection errors it stops asking for messages, while one of its threads keeps the process alive.
"""

import os
import sys
import traceback
from importlib.metadata import entry_points

if __name__ == "__main__":
    del sys.argv[0]
    (program,) = entry_points(group="console_scripts", name=sys.argv[0])
    try:
        program.load()()
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(1)
