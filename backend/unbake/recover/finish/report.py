"""A run's report: one HTML page that needs no other file."""

import base64
import html
import math
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...formats.bundle import Bundle
from ...formats.color import linear_from_srgb, srgb_from_linear
from ...formats.result import Recovery
from ...images import write_image

MOST_MATERIALS = 48  # that are shown, since every picture is part of the page
THUMBNAIL = 256  # pixels: the longest side of a texture's picture
ERROR_GAIN = 4  # on the picture of the error, as its caption says
CURVE_POINTS = 100  # the most; steps are averaged down to these
MISFIT_DARK = 0.01  # exposed radiance below which an error is no longer relative
STYLE = """body { font: 15px system-ui, sans-serif; background: #222; color: #ddd }
body { max-width: 70em; margin: 2em auto; padding: 0 1em }
.row { display: flex; gap: 6px } .row figure { flex: 1 } figure { margin: 0 0 1em } img { width: 100%; display: block }
figcaption { color: #aaa } td { padding-right: 2em } li { color: #fc6 }"""


@dataclass(frozen=True)
class Check:
    """A photo beside the fit, both linear. The fit is NaN where they are not compared."""

    name: str
    held_out: bool
    photo: np.ndarray
    fit: np.ndarray

    def _difference(self) -> np.ndarray:
        return srgb_from_linear(self.fit) - srgb_from_linear(self.photo)

    @property
    def is_empty(self) -> bool:
        return bool(np.isnan(self.fit).all())

    @property
    def psnr(self) -> float:
        return float(-10 * np.log10(np.nanmean(np.square(self._difference())) + 1e-10))

    @property
    def misfit(self) -> float:
        """The median relative error."""
        return float(
            np.nanmedian(np.abs(self.fit - self.photo) / ((self.fit + self.photo) / 2 + MISFIT_DARK))
        )

    def error(self) -> np.ndarray:
        return linear_from_srgb(ERROR_GAIN * np.abs(self._difference()))


def _figure(linear: np.ndarray, caption: str) -> str:
    pixels = np.nan_to_num(linear if linear.ndim == 3 else np.dstack([linear] * 3))
    with tempfile.TemporaryDirectory(prefix="unbake-") as folder:
        write_image(Path(folder) / "picture.jpg", pixels)
        data = base64.b64encode((Path(folder) / "picture.jpg").read_bytes()).decode()
    image = f'<img alt="" src="data:image/jpeg;base64,{data}">'
    return f"<figure>{image}<figcaption>{html.escape(caption)}</figcaption></figure>"


def _row(title: str, *figures: str) -> str:
    return f'<h3>{html.escape(title)}</h3><div class="row">{"".join(figures)}</div>'


def _curve(errors: list[float]) -> str:
    if len(errors) < 2:
        return "<p>The run was too short for a curve.</p>"
    values = np.log10(
        np.maximum([part.mean() for part in np.array_split(errors, min(len(errors), CURVE_POINTS))], 1e-6)
    )
    low = math.floor(values.min())
    high = math.floor(values.max()) + 1
    heights = 190 - 180 * (values - low) / (high - low)
    points = " ".join(
        f"{x:.0f},{y:.1f}" for x, y in zip(np.linspace(60, 790, len(values)), heights, strict=True)
    )
    ticks = "".join(
        f'<text x="0" y="{195 - 180 * (power - low) / (high - low):.0f}" fill="#aaa">{10.0**power:g}</text>'
        for power in range(low, high + 1)
    )
    line = f'<polyline points="{points}" fill="none" stroke="#6af" stroke-width="2"/>'
    return f'<svg viewBox="0 0 800 200">{ticks}{line}</svg><p>The relative squared error over {len(errors)} steps.</p>'


def _materials(bundle: Bundle, recovery: Recovery, coverage: list[np.ndarray]) -> list[str]:
    rows = []
    for material, seen in list(zip(recovery.materials, coverage, strict=True))[:MOST_MATERIALS]:
        stride = math.ceil(len(seen) / THUMBNAIL)
        maps = {
            "Base colour": material.base_color,
            "Roughness": material.roughness,
            "Metallic": material.metallic,
        }
        maps[f"Seen in photos: {material.coverage:.0%}"] = seen * 255
        figures = (
            _figure(linear_from_srgb(image[::-stride, ::stride] / 255), title)
            for title, image in maps.items()
        )
        rows.append(
            _row(
                f"{bundle.materials[material.source].name or 'No material'}, {len(seen)} texels wide",
                *figures,
            )
        )
    return rows


def write_report(
    bundle: Bundle,
    recovery: Recovery,
    checks: list[Check],
    coverage: list[np.ndarray],
    errors: list[float],
    warnings: list[str],
) -> str:
    """`coverage` says for each recovered material which texels a photo shows."""
    facts = {name.replace("_", " ").capitalize(): f"{value:.4g}" for name, value in recovery.figures.items()}
    facts["Lamps found by their shadows"] = ", ".join(lamp.kind.title() for lamp in recovery.lamps) or "None"
    views = [
        _row(
            f"{check.name}: {check.psnr:.1f} dB, {'left out of' if check.held_out else 'used in'} training",
            _figure(check.photo, "Photo"),
            _figure(check.fit, "Fit"),
            _figure(check.error(), "Error, times four"),
        )
        for check in checks
    ]
    parts = [
        f'<!DOCTYPE html><html lang="en"><meta charset="utf-8"><title>Unbake report</title><style>{STYLE}</style>',
        "<h1>Unbake report</h1><ul>",
        *(f"<li>{html.escape(warning)}</li>" for warning in warnings),
        "</ul><table>",
        *(f"<tr><td>{name}</td><td>{value}</td></tr>" for name, value in facts.items()),
        "</table><h2>Photos and fit</h2><p>Lamps and the background are not compared, and are black in the fit.</p>",
        *views,
        f"<h2>Loss</h2>{_curve(errors)}<h2>Textures</h2>",
        *_materials(bundle, recovery, coverage),
    ]
    return "\n".join(parts) + "</html>\n"
