"""Outcomes as lines of a table, and as JSON."""

from typing import Any

from .runs import Outcome

# Each figure's heading, and its decimals.
COLUMNS = {
    "relit_psnr_rescaled": ("relit*", 1),
    "albedo_psnr_rescaled": ("albedo*", 1),
    "photo_psnr_rescaled": ("photo*", 1),
    "relit_psnr": ("relit", 1),
    "albedo_psnr": ("albedo", 1),
    "photo_psnr": ("photo", 1),
    "roughness_mae": ("rough", 2),
    "white_share": ("white", 2),
    "seconds": ("seconds", 0),
}
LAYOUT = "{:<18}{:<12}{:>4}{:>7}" + "{:>8}" * len(COLUMNS)
HEADING = LAYOUT.format(
    "scene (* rescaled)", " form", "seed", "steps", *(text for text, _ in COLUMNS.values())
)


def lines(outcome: Outcome, failures: list[str]) -> str:
    case, figures = outcome.case, outcome.figures
    cells = [
        f"{figures[name]:.{digits}f}" if name in figures else "-" for name, (_, digits) in COLUMNS.items()
    ]
    notes = [f"    warning: {text}" for text in outcome.warnings] + [
        f"    FAILED: {text}" for text in failures
    ]
    return "\n".join(
        [LAYOUT.format(case.folder.name, f" {case.form}", case.seed, case.steps, *cells), *notes]
    )


def record(outcome: Outcome, failures: list[str]) -> dict[str, Any]:
    case = outcome.case
    return {
        "scene": case.folder.name,
        "form": case.form,
        "seed": case.seed,
        "steps": case.steps,
        **{name: round(value, 3) for name, value in outcome.figures.items()},
        "warnings": outcome.warnings,
        "failures": failures,
    }
