"""The whole scene, as Cycles would render it."""

from dataclasses import replace
from typing import Any

import numpy as np

from unbake.formats.bundle import Bundle, Camera, Instance, Mesh
from unbake.formats.errors import UnbakeError

from ..state import Scratch, object_mode
from . import catalogue
from .cameras import export_cameras, export_film
from .contents import Contents
from .contents import bounds as bounds
from .depsgraph import read_rendered
from .fingerprint import export_fingerprint
from .geometry import MeshExporter
from .nodes import TextureStore
from .precision import recentred
from .strands.meshes import new_mesh, plan_details
from .view_layer import layer_warnings, rendered_world
from .world import export_world


def export_scene(
    context: Any, only: set[Any] | None = None, full_size: bool = False, flat: bool = False
) -> Bundle:
    """With `only`, the other objects are marked to keep their materials. The file is left as it was.

    Very large images are reduced, unless `full_size` is set. With `flat`, materials are baked in place of graphs.
    """
    if not hasattr(context.scene, "cycles"):
        raise UnbakeError("Cycles is turned off. Enable it in Preferences > Add-ons.")
    warnings = layer_warnings(context.view_layer)
    store, scene = TextureStore(warnings, full_size, flat), context.scene
    with object_mode(context), Scratch() as scratch:

        def read(depsgraph: Any) -> tuple[list[Camera], str, Contents]:
            cameras, active = export_cameras(depsgraph.scene, depsgraph, warnings), depsgraph.scene.camera
            warnings.extend(catalogue.approximations(depsgraph))
            return cameras, active.name if active else "", Contents(depsgraph, only, scratch, warnings)

        cameras, active_camera, contents = read_rendered(context, read)
        exporter = MeshExporter(store)
        meshes, instances = _export_shapes(contents, exporter, warnings)
        lamp_shaders = contents.lamp_shaders.graphs(store)
        film, active = export_film(scene), next((x for x in cameras if x.name == active_camera), None)
        world, sky = export_world(rendered_world(context.view_layer), store, active, film)
        scratch.close()
        context.view_layer.update()
        fingerprint = export_fingerprint(scene, context.view_layer)
    bundle = Bundle(
        meshes=meshes,
        instances=instances,
        materials=exporter.materials,
        textures=store.textures,
        cameras=cameras,
        active_camera=active_camera,
        lamps=contents.lamps,
        lamp_shaders=lamp_shaders,
        world=world,
        film=film,
        warnings=list(dict.fromkeys(warnings)),
        volumes=contents.volumes,
        marks=fingerprint,
        sky=sky,
    )
    return recentred(bundle)


def _export_shapes(
    contents: Contents, exporter: MeshExporter, warnings: list[str]
) -> tuple[list[Mesh], list[Instance]]:
    """Strands come last: write-back takes an owner's first instance for its surface."""
    surfaces, strands = contents.surfaces, contents.strands
    meshes = [exporter.export(s.name, s.geometry, s.matrix, s.materials) for s in surfaces.shapes]
    instances = surfaces.instances + [replace(one, mesh=one.mesh + len(meshes)) for one in strands.instances]
    copies = np.bincount(np.array([one.mesh for one in strands.instances], int)).tolist()
    details = plan_details([shape.geometry for shape in strands.shapes], copies)
    for shape, detail in zip(strands.shapes, details, strict=True):
        with Scratch() as scratch:
            data, normals = new_mesh(shape.name, shape.geometry, detail, warnings)
            mesh = exporter.export(shape.name, scratch.own(data), shape.matrix, shape.materials)
        meshes.append(replace(mesh, normals=normals[mesh.triangles], stands_for=shape.geometry.kind))
    return meshes, instances
