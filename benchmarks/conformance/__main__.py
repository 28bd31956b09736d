"""How often is a result wrong and called reliable, over jobs that cross every feature?"""

import argparse
import random
from collections import Counter
from itertools import chain, count, islice

import numpy as np

from benchmarks.conformance.designs import LEVELS, pairwise
from benchmarks.conformance.judging import Judgement, judged
from benchmarks.conformance.worlds import World
from benchmarks.direct import in_parallel


def _line(name: str, judgements: list[Judgement]) -> str:
    posed = [each.reliable for each in judgements if each.well_posed]
    covered = [held for each in judgements if each.reliable for held in each.chances]
    return (
        f"{name:18}{len(judgements):6,} jobs, {sum(j.misleads for j in judgements):3} wrong and "
        f"called reliable; {sum(posed)} of {len(posed)} well-posed ones called reliable; "
        f"their intervals cover {np.mean(covered or np.nan):.1%}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1000)
    parser.add_argument("--first", type=int, default=1_000_000, help="develop on seeds below this")
    parser.add_argument("--only", nargs="+", default=[], help="jobs that have all these features")
    given = parser.parse_args()
    rng = random.Random(given.first)
    designs = (
        d for d in chain.from_iterable(pairwise(rng) for _ in count()) if set(given.only) <= set(d)
    )
    worlds = map(World, islice(designs, given.jobs), count(given.first))
    judgements = list(in_parallel(judged, worlds))
    for each in judgements:
        if each.misleads or (each.well_posed and not each.reliable):
            why = (
                f"WRONG: {'; '.join(each.faults)}" if each.reliable else " ".join(each.codes)[:100]
            )
            print(each.world.seed, ", ".join(each.world.design), "|", why)
    for at in (LEVELS._fields.index("model"), LEVELS._fields.index("method")):
        for level in Counter(each.world.design[at] for each in judgements):
            print(_line(level, [each for each in judgements if each.world.design[at] == level]))
    print(_line("all", judgements))


if __name__ == "__main__":
    main()
