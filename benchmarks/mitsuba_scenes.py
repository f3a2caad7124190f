"""A bundle as a Mitsuba scene: with its own materials, or as cheap for Mitsuba as we can make it."""

from typing import Any

import numpy as np

from unbake.formats.bundle import Bundle, Camera, Input
from unbake.formats.color import linear_from_srgb

GREY = 0.4, 0.4, 0.4


def _mesh(
    corners: np.ndarray,
    attributes: dict[str, np.ndarray],
    uv: np.ndarray | None,
    normals: np.ndarray | None = None,
    **parts: Any,
) -> Any:
    import mitsuba as mi

    properties, count = mi.Properties(), len(corners)
    for name, part in parts.items():
        properties[name] = mi.load_dict(part)
    mesh = mi.Mesh("", 3 * count, count, properties, normals is not None, uv is not None)
    for name, rows in attributes.items():
        mesh.add_attribute(f"face_{name}", rows.shape[1], rows.ravel().tolist())
    values = mi.traverse(mesh)
    values["vertex_positions"] = mi.Float(corners.ravel())
    values["faces"] = mi.UInt32(np.arange(3 * count, dtype=np.uint32))
    if uv is not None:
        values["vertex_texcoords"] = mi.Float(uv.ravel())
    if normals is not None:
        values["vertex_normals"] = mi.Float(normals.ravel())
    values.update()
    return mesh


def _bitmap(pixels: np.ndarray) -> dict[str, Any]:
    import mitsuba as mi

    return {"type": "bitmap", "data": mi.TensorXf(np.ascontiguousarray(pixels, np.float32)), "raw": True}


def _color(bundle: Bundle, color: Input) -> dict[str, Any]:
    if color.texture < 0:
        return {"type": "rgb", "value": list(color.constant)}
    texture = bundle.textures[color.texture]
    pixels = texture.pixels[..., :3].astype(np.float32)
    return _bitmap(
        color.constant + color.weights[:3] * (linear_from_srgb(pixels) if texture.srgb else pixels)
    )


def mitsuba_room(bundle: Bundle, texels: int = 0) -> dict[str, Any]:
    """A mesh and a Principled BSDF for each material, with its base colour's texture. What glows is left out.

    With `texels`, grey bitmaps of that many in all take the place of the base colours, as in a recovery.
    """
    from unbake.triangles import flatten

    triangles, parts = flatten(bundle), {}
    used = [i for i in np.unique(triangles.materials) if bundle.materials[i].emission.is_zero()]
    side = round((texels / len(used)) ** 0.5)
    for index in used:
        material, own = bundle.materials[index], triangles.materials == index
        learned = texels and not material.is_mirror_or_glass()
        bsdf = {
            "type": "principled",
            "base_color": _bitmap(np.full((side, side, 3), 0.5))
            if learned
            else _color(bundle, material.base_color),
            "roughness": material.roughness.constant[0],
        }
        for name, value in (("metallic", material.metallic), ("spec_trans", material.transmission)):
            if value.constant[0]:  # Mitsuba leaves out the lobes that are not named
                bsdf[name] = value.constant[0]
        parts[f"room{index}"] = _mesh(
            triangles.corners[own],
            {},
            triangles.corners[own][..., :2] * 0.1 if learned else triangles.uv[own],
            triangles.normals[own],
            bsdf=bsdf if "spec_trans" in bsdf else {"type": "twosided", "inner": bsdf},
        )
    return parts


def mitsuba_mesh(bundle: Bundle, texels: int = 0, lamps: bool = True) -> Any:
    """One mesh with one BSDF, which spares Mitsuba its virtual calls. Textures and sharp highlights are left out.

    With `texels`, base colour is one grey bitmap of that many. Without `lamps`, what glows is left out.
    """

    from unbake.triangles import flatten

    inputs: dict[str, list[tuple[float, ...]]] = {
        "base_color": [m.base_color.constant if m.base_color.texture < 0 else GREY for m in bundle.materials],
        "roughness": [(max(m.roughness.constant[0], 0.3),) for m in bundle.materials],
        "metallic": [m.metallic.constant[:1] for m in bundle.materials],
    }
    bsdf: dict[str, Any] = {name: {"type": "mesh_attribute", "name": f"face_{name}"} for name in inputs}
    triangles, side = flatten(bundle), int(texels**0.5)
    kept = np.array([lamps or m.emission.is_zero() for m in bundle.materials])[triangles.materials]
    if texels:
        bsdf["base_color"] = _bitmap(np.full((side, side, 3), 0.5))
    return _mesh(
        triangles.corners[kept],
        {name: np.array(rows)[triangles.materials[kept]] for name, rows in inputs.items()},
        np.ascontiguousarray(triangles.corners[kept][..., :2] * 0.1) if texels else None,
        bsdf={"type": "twosided", "inner": {"type": "principled", **bsdf}},
    )


def mitsuba_lamps(bundle: Bundle) -> Any:
    """All that glows, as one emitter with both sides."""
    from unbake.triangles import flatten

    triangles = flatten(bundle)
    corners = triangles.corners[
        np.array([not m.emission.is_zero() for m in bundle.materials])[triangles.materials]
    ]
    emitter = {"type": "area", "radiance": {"type": "rgb", "value": 10.0}}
    return _mesh(np.concatenate([corners, corners[:, ::-1] + np.float32(1e-3)]), {}, None, emitter=emitter)


def mitsuba_scene(camera: Camera, size: tuple[int, int], integrator: str, depth: int, **parts: Any) -> Any:
    import mitsuba as mi

    sensor = {
        "type": "perspective",
        "fov": np.degrees(2 * np.arctan(camera.span / 2)),
        "to_world": mi.ScalarTransform4f(np.reshape(camera.world_from_camera, (4, 4)) * (-1, 1, -1, 1)),
        "film": {"type": "hdrfilm", "width": size[0], "height": size[1], "rfilter": {"type": "box"}},
    }
    return mi.load_dict(
        {"type": "scene", "integrator": {"type": integrator, "max_depth": depth}, "sensor": sensor, **parts}
    )
