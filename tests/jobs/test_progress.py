"""One bar for a whole job."""

from unbake.commands.terminal import Terminal
from unbake.monitor import Span, WholeJob
from watcher import Watcher


def test_the_bar_waits_for_a_stage_that_is_taken_again_and_is_never_full():
    job = WholeJob(seen := Watcher("Fitting"))
    for fraction in (0.5, 0, 0.25, 0.75, 1):
        Span(job, 0.5, 1).progress("Fitting", fraction)
    assert seen.fractions == [0.75, 0.75, 0.75, 0.875, 0.99]


def test_the_terminal_fills_its_bar_when_the_job_has_ended(capsys):
    job = WholeJob(terminal := Terminal())
    job.progress("Saving", 1)
    terminal.finish()
    last = capsys.readouterr().err.split("\r")[-1]
    assert last.startswith("Done") and "100%" in last
