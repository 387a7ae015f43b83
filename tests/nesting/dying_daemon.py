"""A daemon that dies, as if killed, just after it has logged rows so many times: python -m this COUNT ARGUMENTS."""

import os
import sys
from itertools import count

from oceanfs.blocks.store import Store
from oceanfsd.main import main

writes, last, write = count(1), int(sys.argv.pop(1)), Store.write


def write_and_die(self, *arguments, **options):
    result = write(self, *arguments, **options)
    if os.path.exists(os.environ["ARMED"]) and next(writes) >= last:
        os._exit(9)
    return result


Store.write = write_and_die
main()
