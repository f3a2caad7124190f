"""What a solve cannot find by descent is tried from the start: how a turntable's light turns, and all metal.

Metal cannot be decided cell by cell: a light that is solved for paint makes a metal black and its surroundings 25 times
too bright, and under that light paint fits best.
"""

from collections.abc import Callable
from operator import attrgetter

from .solve import LightSolve

LOSS = attrgetter("disagreement")


def likeliest_start(
    first: LightSolve, new_solve: Callable[[int], LightSolve], ways: int, hurry: Callable[[], bool]
) -> LightSolve:
    """One of several new solves, which take their first rounds side by side. `first` is of paint, and of way 0."""
    config, rivals = first.config.gloss, [first]

    def enter(solve: LightSolve) -> None:
        solve.take_round(0)
        rivals.append(solve)

    first.take_round(0)
    may_be_metal = first.progress.sky_light >= config.least_sky and first.misfit >= config.least_misfit
    if config.metal and may_be_metal and not hurry():
        enter(new_solve(0).as_metal())
    for way in range(1, ways):
        if not hurry():
            enter(new_solve(way).as_metal() if min(rivals, key=LOSS).progress.all_metal else new_solve(way))
    for index in range(1, config.trial_rounds):
        # The first stays to the end, since glossy paint looks like metal until its roughness is found.
        most = LOSS(min(rivals, key=LOSS)) * config.trial_margin
        rivals[1:] = [solve for solve in rivals[1:] if LOSS(solve) <= most]
        if hurry() or len(rivals) == 1:
            break
        for solve in rivals:
            solve.take_round(index)
    return min(rivals, key=LOSS)
