"""Far scenes: giving the bundle a zero nearby, and telling what Blender's single precision has already lost."""

from dataclasses import replace

import numpy as np

from unbake.formats.bundle import Bundle, listing

NOTICEABLE = 1e-4  # of the scene's size: a fifth of a pixel, where it fills a picture 2,000 wide


def _rounding(coordinates: np.ndarray | tuple[float, ...]) -> float:
    """The step between the largest of them and the next number in single precision."""
    return float(np.spacing(np.abs(np.asarray(coordinates, np.float32)).max(initial=0)))


def _rounded_meshes(bundle: Bundle, scene_size: float) -> dict[str, float]:
    """The step in scene units, by owner, where a mesh's vertices lie far from its own origin."""
    with np.errstate(invalid="ignore"):
        steps = [_rounding(mesh.positions) for mesh in bundle.meshes]
        sizes = [np.linalg.norm(np.ptp(mesh.positions, axis=0)) for mesh in bundle.meshes]
    found = {}
    for instance in bundle.instances:
        step, size = steps[instance.mesh], sizes[instance.mesh]
        if step > NOTICEABLE * size:
            scale = np.linalg.norm(np.reshape(instance.world_from_object, (4, 4))[:3, :3], axis=0).max()
            if step * scale > NOTICEABLE * scene_size:
                found[instance.owner] = float(step * scale)
    return found


def recentred(bundle: Bundle) -> Bundle:
    """`Bundle.recentred`, with warnings about the detail that no recentring can bring back."""
    bundle, warnings = bundle.recentred(), []
    size = bundle.extent().size
    if (step := _rounding(bundle.origin)) > NOTICEABLE * size:
        warnings.append(
            f"The scene lies {np.linalg.norm(bundle.origin):,.0f} units from the origin, where Blender rounds the "
            f"positions of objects, cameras and lamps to steps of {step:.2g}. For finer ones, move it to the origin."
        )
    if meshes := _rounded_meshes(bundle, size):
        warnings.append(
            f"The vertices of {listing(sorted(meshes))} lie so far from their object's origin that Blender has "
            f"rounded them to steps of {max(meshes.values()):.2g}. Bring the mesh in again, in local coordinates "
            "or through Import Capture."
        )
    return replace(bundle, warnings=[*bundle.warnings, *warnings])
