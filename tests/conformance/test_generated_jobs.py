"""A slice of benchmarks/conformance, in which every pair of features occurs."""

import random

import numpy as np
import pytest
from scipy import stats

from benchmarks.conformance.designs import EVERY_DESIGN, Design, pairs_in, pairwise
from benchmarks.conformance.judging import judged
from benchmarks.conformance.oracle import Oracle
from benchmarks.conformance.worlds import World
from calibrant_core.inference.uncertainty import Asymptotic

DESIGNS = list(pairwise(random.Random(0)))
MOST_WRONG, LEAST_RELIABLE = 0.01, 0.9
FALSE_ALARMS = 0.002


def test_every_pair_of_features_occurs():
    assert set().union(*map(pairs_in, DESIGNS)) == set().union(*map(pairs_in, EVERY_DESIGN))


@pytest.mark.timeout(900)
def test_few_are_wrong_and_called_reliable_and_most_are_called_reliable():
    judgements = [judged(World(design, seed)) for seed, design in enumerate(DESIGNS)]
    wrong = {each.world.design: each.faults for each in judgements if each.misleads}
    assert len(wrong) <= stats.binom.isf(FALSE_ALARMS, len(DESIGNS), MOST_WRONG), wrong
    posed = [each.reliable for each in judgements if each.well_posed]
    assert sum(posed) >= stats.binom.ppf(FALSE_ALARMS, len(posed), LEAST_RELIABLE)
    chances = [np.mean(each.chances) for each in judgements if each.reliable]
    assert np.mean(chances) >= 0.95 - 3 * stats.sem(chances)


def test_the_oracles_own_intervals_hold_the_truth_as_often_as_they_say():
    worlds = [World(design, seed) for seed, design in enumerate(DESIGNS)]
    ranks = [np.mean(Oracle(world).draws[1] < world.truth[1]) for world in worlds]
    assert stats.kstest(ranks, "uniform").pvalue > FALSE_ALARMS


def test_intervals_that_are_too_narrow_are_found_out(monkeypatch):
    honest = Asymptotic._bent
    monkeypatch.setattr(Asymptotic, "_bent", lambda self, scores: honest(self, scores / 5))
    design = Design("stochastic", "plain", "unstated", "auto", "check")
    assert any("holds" in fault for fault in judged(World(design, 0)).faults)
