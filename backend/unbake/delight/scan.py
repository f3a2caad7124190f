"""The scan within a scene: which of its materials carry baked colour, and the scene as the fit is to see it."""

from dataclasses import replace

import numpy as np

from ..formats.bundle import NO_TEXTURE, Bundle, Input, Material, Sky, listing
from ..formats.errors import UnbakeError
from ..formats.visibility import Visibility

FIT_MATERIAL = "Scan"


def _varies(value: Input) -> bool:
    return value.texture != NO_TEXTURE and any(value.weights[:3])


def baked_color(material: Material) -> Input | None:
    """Apps that want no second light on their texture make it the emission, at any strength."""
    if _varies(material.base_color):
        return material.base_color
    if _varies(emission := material.emission):
        strength = max(emission.weights[:3])
        return Input((0.0, 0.0, 0.0), emission.texture, tuple(w / strength for w in emission.weights))
    return None


def scan_of(bundle: Bundle) -> tuple[Bundle, list[str]]:
    """Only the objects to de-light, and warnings. The others were not there when the light was baked."""
    baked = np.array([baked_color(material) is not None for material in bundle.materials], bool)
    shares = [baked[np.array(mesh.materials)[mesh.slots]] for mesh in bundle.meshes]
    wanted = [one for one in bundle.instances if one.recover]
    instances = [one for one in wanted if shares[one.mesh].any()]
    if not instances:
        names = sorted({one.owner for one in wanted})
        subject = (
            f"There is no texture and no vertex colour on {listing(names)}" if names else "There is no mesh"
        )
        raise UnbakeError(
            f"{subject}, so there is nothing to de-light. Export the scan with its texture or colours, "
            "or recover it from its photos."
        )
    plain = sorted({one.owner for one in instances if not shares[one.mesh].all()})
    warnings = [f"Some faces of {listing(plain)} have no texture or colours, and stay as they are."]
    instances = [replace(one, visibility=Visibility()) for one in instances]
    scan = replace(bundle, instances=instances, cameras=[], volumes=[])
    return replace(scan, lamps=[], lamp_shaders={}, world=None, sky=Sky()), warnings * bool(plain)


def for_the_fit(scan: Bundle) -> Bundle:
    """With the same triangles, but without the baked colour and the scan's UVs.

    A scan's materials are pages of one atlas, and say nothing of which surfaces are alike, so they become one. And
    its charts lie too close together for a texture as small as the fit's.
    """
    kept = sorted({x.texture for m in scan.materials for x in (m.alpha, m.normal) if x.texture >= 0})

    def renumbered(value: Input) -> Input:
        return replace(value, texture=kept.index(value.texture)) if value.texture >= 0 else value

    plain = [
        Material(
            FIT_MATERIAL,
            alpha=renumbered(m.alpha),
            normal=renumbered(m.normal),
            normal_strength=m.normal_strength,
        )
        for m in scan.materials
    ]
    materials = list(dict.fromkeys(plain))
    meshes = [
        replace(mesh, materials=tuple(materials.index(plain[i]) for i in mesh.materials), own_uv=None)
        for mesh in scan.meshes
    ]
    return replace(
        scan, meshes=meshes, materials=materials, textures=[scan.textures[i] for i in kept], warnings=[]
    )
