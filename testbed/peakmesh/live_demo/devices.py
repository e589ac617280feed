"""`python -m peakmesh.live_demo.devices FLEET --broker HOST:PORT` runs `peakmesh.demo.devices`."""

import sys

from peakmesh.demo.devices import main

if __name__ == "__main__":
    sys.exit(main())
