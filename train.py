"""Train a receiver: python train.py experiment=mtl_hwic"""

import sys

from otsm_torch.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
