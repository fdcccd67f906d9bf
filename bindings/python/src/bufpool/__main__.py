"""`bufpool` and `python -m bufpool`: the command that bufpool(1) describes, which the wheel has."""
import os
import signal
import sys
from pathlib import Path
from typing import NoReturn


def main() -> NoReturn:
    # Python ignores these two, and a program that it executes would inherit that.
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    os.execv(Path(__file__).parent / "bin/bufpool", ["bufpool", *sys.argv[1:]])


if __name__ == "__main__":
    main()
