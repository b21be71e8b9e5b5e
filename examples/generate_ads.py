"""Writes generated ads for invented cars.

python examples/generate_ads.py ads.csv --rows 3000 --seed 0
"""

import argparse

from hotset_offline.training.generated import write_ads

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file")
parser.add_argument("--rows", type=int, default=3000)
parser.add_argument("--seed", type=int, default=0, help="picks other ads from the same market")
args = parser.parse_args()
write_ads(args.file, args.rows, args.seed)
