"""Measure error rates: python evaluate.py scenario=4"""

import sys

from otsm_torch.cli import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
