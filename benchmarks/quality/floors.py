"""What fails the gate: a run that ends badly, a figure under its floor, and a longer run that is worse."""

from collections.abc import Iterable
from typing import NamedTuple

from .runs import Outcome

LONGER_RUN_SLACK = 1.0  # dB that a run may lose to a shorter one; seeds differ by about as much


class Floor(NamedTuple):
    """In dB, for the figures of the same name."""

    relit_psnr_rescaled: float
    albedo_psnr_rescaled: float
    photo_psnr_rescaled: float = 0


# Up to 2 dB under runs with `--steps 60 --minutes 1.2`. A scene that is not listed has no floor.
FLOORS = {
    ("lamp-in-view", "exact"): Floor(31.5, 27, 30.5),
    ("lamp-in-view", "scan"): Floor(23, 20, 24),
    ("hidden-lamp", "exact"): Floor(31.5, 27, 30),
    ("hidden-lamp", "scan"): Floor(23, 19, 22.5),
    ("glimpsed-lamp", "exact"): Floor(31, 25.5, 31),
    ("glimpsed-lamp", "scan"): Floor(24, 20, 24),
    ("windows", "exact"): Floor(32, 27.5, 29.5),
    ("windows", "scan"): Floor(22, 18, 25),
    ("no-ceiling", "exact"): Floor(34, 28.5, 31),
    ("no-ceiling", "scan"): Floor(25.5, 21, 24.5),
    ("sunlit", "exact"): Floor(32, 29, 30.5),
    ("sunlit", "scan"): Floor(23, 22, 24),
    ("overcast", "exact"): Floor(35.5, 32, 34.5),
    ("overcast", "scan"): Floor(26.5, 25, 27.5),
    ("gloss-and-metal", "exact"): Floor(23, 17, 28),
    ("gloss-and-metal", "scan"): Floor(21, 15, 20.5),  # a goal: its metal comes back as paint
    ("held-out-evening", "exact"): Floor(28, 23.5, 24.5),
    ("held-out-evening", "scan"): Floor(22, 18, 18.5),
    ("held-out-gallery", "exact"): Floor(28.5, 22.5, 24.5),
    ("held-out-gallery", "scan"): Floor(22, 17, 18),
    ("held-out-yard", "exact"): Floor(31.5, 27.5, 25),
    ("held-out-yard", "scan"): Floor(23, 23, 24),
}


def shortfalls(outcome: Outcome, floor: Floor | None) -> list[str]:
    if outcome.error:
        return [outcome.error]
    return [
        f"{name} is {outcome.figures[name]:.1f} dB, under its floor of {least:g}"
        for name, least in (floor._asdict() if floor else {}).items()
        if not outcome.figures[name] >= least  # so that NaN fails
    ]


def regressions(outcome: Outcome, others: Iterable[Outcome]) -> list[str]:
    """Against the best shorter run of the same scene, form and seed."""
    case, found = outcome.case, []
    shorter = [
        other
        for other in others
        if (other.case.folder, other.case.form, other.case.seed) == (case.folder, case.form, case.seed)
        and 0 < other.case.steps < case.steps
        and not other.error
    ]
    for name in Floor._fields[:2] if shorter and not outcome.error else ():
        best, steps = max((other.figures[name], other.case.steps) for other in shorter)
        if (loss := best - outcome.figures[name]) > LONGER_RUN_SLACK:
            found.append(f"{name} is {loss:.1f} dB worse than after {steps} steps")
    return found
