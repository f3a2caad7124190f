"""The fit's warnings, for a user who has no photos."""

from ..monitor import Span

REWORDINGS = {
    "The photos do not show the light": "A scan does not show its light",
    "The photos show only part of the sky": "A scan does not show its light",
    "The photos' lights are clipped": "The scan's lights are clipped",
    "what the photos show": "the scan",
    "than the photos": "than the scan",
    "Add photos that show the lamps, or light": "Light",
    "Add photos that show the lamps, or pin": "Pin",
    "Add photos that show the lamps and windows, or pin": "Pin",
    "Use photos that are less overexposed, and check that the cameras match the mesh": (
        "Check that the faces point to the side that was scanned"
    ),
    "The fit misses the photos": "The fit misses the scan's colours",
    "Check that the cameras match the mesh, and that the light did not change between photos": (
        "Check that the faces point to the side that was scanned"
    ),
}


def reworded(message: str) -> str:
    for of_photos, of_scan in REWORDINGS.items():
        message = message.replace(of_photos, of_scan)
    return message


class Reworded(Span):
    def warn(self, *messages: str) -> None:
        super().warn(*map(reworded, messages))
