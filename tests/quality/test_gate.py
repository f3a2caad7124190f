"""The quality gate at a size that fits in CI: tiny scenes, recovered by the command line and scored in Cycles."""

import functools
from pathlib import Path

import numpy as np
import pytest
from benchmarks.quality.floors import FLOORS, Floor, regressions, shortfalls
from benchmarks.quality.runs import Case, Outcome, run
from benchmarks.quality.scenes.catalogue import HELD_OUT, TUNING
from benchmarks.quality.scenes.generate import SMALL, scene_folder
from benchmarks.quality.score import compare_materials, score

STEPS = 60  # as many as three fits can take in about a minute on one core
FLAGS = ("--device", "cpu", "--texture-size", "128")

# Rescaled relit, albedo and photo PSNR, in dB.
SMALL_FLOORS = {
    ("hidden-lamp", "exact"): Floor(23, 17.5, 16),  # so few rays meet its bulb that runs differ by 4 dB
    ("windows", "scan"): Floor(21, 15.5, 17),
    ("sunlit", "exact"): Floor(27.5, 24, 23),
}


@pytest.fixture(scope="module")
def folder_of(tmp_path_factory):
    return functools.partial(scene_folder, cache=tmp_path_factory.mktemp("scenes"), detail=SMALL)


@pytest.mark.parametrize(
    ("name", "form"),
    [pytest.param(*case, marks=[pytest.mark.long] * ("hidden-lamp" in case)) for case in SMALL_FLOORS],
)
def test_recovery_clears_its_floor(name, form, folder_of, tmp_path, request):
    if name == "sunlit":
        request.getfixturevalue("all_threads")
    outcome = run(Case(folder_of(name), form, seed=0, steps=STEPS), tmp_path, FLAGS)
    print(outcome.figures, outcome.warnings)
    assert shortfalls(outcome, SMALL_FLOORS[name, form]) == []


def test_the_scorer_tells_truth_from_grey(folder_of):
    folder = folder_of("sunlit")
    truth, grey = (score(folder, folder / name)[0] for name in ("truth.blend", "task.blend"))
    print(truth, grey)
    assert min(truth["relit_psnr"], truth["albedo_psnr"]) > 50
    assert truth["roughness_mae"] < 0.001 < 0.1 < grey["roughness_mae"]
    assert grey["photo_psnr"] < 15 < 28 < truth["photo_psnr"]
    assert len(shortfalls(Outcome(Case(folder, "exact", 0, 0), grey), SMALL_FLOORS["sunlit", "exact"])) == 3


def test_rescaling_forgives_one_gain_and_only_scored_pixels_count():
    picture = np.random.default_rng(0).uniform(0.1, 0.8, (1, 8, 8, 3))
    scored = np.ones_like(picture)
    scored[:, 0] = 0
    truth = {"relit": picture, "Base Color": picture, "Roughness": picture, "scored": scored}
    tinted = picture * scored * (0.5, 0.8, 1.1)
    figures = compare_materials(truth | {"relit": tinted, "Base Color": tinted}, truth)[0]
    assert max(figures["relit_psnr"], figures["albedo_psnr"]) < 25
    assert min(figures["relit_psnr_rescaled"], figures["albedo_psnr_rescaled"]) > 80


def outcome(steps, relit, seed=0):
    figures = {"relit_psnr_rescaled": relit, "albedo_psnr_rescaled": 20, "photo_psnr_rescaled": 20}
    return Outcome(Case(Path("room"), "exact", seed, steps), figures)


def test_a_longer_run_is_held_to_the_best_shorter_one_of_its_seed():
    earlier = [outcome(100, 30), outcome(200, 29.2), outcome(100, 35, seed=1)]
    assert regressions(outcome(400, 29.1), earlier) == []
    assert regressions(outcome(400, 28.5), earlier) == [
        "relit_psnr_rescaled is 1.5 dB worse than after 100 steps"
    ]


def test_a_figure_that_is_not_a_number_fails():
    assert shortfalls(outcome(100, float("nan")), Floor(10, 10))


def test_every_generated_scene_has_floors():
    assert set(FLOORS) == {(name, form) for name in TUNING | HELD_OUT for form in ("exact", "scan")}
