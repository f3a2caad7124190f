"""Hand-made recoveries on real Blender objects, and exporting them without a second Blender."""

import itertools
from dataclasses import replace

import bpy
import numpy as np

from blender_scenes import primitive, principled
from unbake.formats.asset import AssetFolder
from unbake.formats.master import Master, MasterTile
from unbake.formats.result import RecoveredMaterial, RecoveredMesh, Recovery
from unbake.images import read_stored
from unbake.jobs import runner
from unbake.monitor import Monitor
from unbake.textures.spec import ExportTextures
from unbake.triangles import flatten
from unbake_blender.export.scene import export_scene
from unbake_blender.meshes import corner_uv, get_array
from unbake_blender.textures.gather import gather
from unbake_blender.writeback.apply import apply_recovery

SIDE = 32
_numbers = itertools.count()


def noise(seed, channels=3, side=SIDE):
    words = np.random.default_rng(seed).integers(2000, 63000, (side, side, channels), np.uint16)
    return words if channels > 1 else words[..., 0]


def material(udim=0, udim_of=-1, own_uv=True, emission_strength=0.0, **words):
    words = {"base_color": noise(1), "roughness": noise(2, 1), "metallic": noise(3, 1)} | words
    blank = np.zeros((1, 1), np.uint8)
    empty = RecoveredMaterial(
        0, own_uv, blank, blank, blank, emission_strength=emission_strength, udim=udim, udim_of=udim_of
    )
    return empty.with_words(**words)


def scan(kind="plane", **options):
    obj = primitive(kind, principled("Old stone")[0], **options)
    obj.name = "Scan"
    return obj


def recover(*materials, new_uv=None, seen=None, photos=()):
    """Of the scene's one mesh. `new_uv` turns its own UVs into new ones, and `seen` gives it a master."""
    bundle = export_scene(bpy.context)
    uv = new_uv(bundle.meshes[0].own_uv).astype(np.float32) if new_uv else None
    slots = (0,) + (-1,) * (len(bundle.meshes[0].materials) - 1)
    master = None if seen is None else replace(_master(bundle, materials, seen), photos=list(photos))
    apply_recovery(
        bpy.context, bundle, Recovery(list(materials), [RecoveredMesh(0, slots, uv)], master=master)
    )


def _master(bundle, materials, seen):
    triangles = flatten(bundle)
    tiles = [
        MasterTile(one.words("base_color"), one.words("metallic"), seen, seen & False) for one in materials
    ]
    uv = bundle.meshes[0].own_uv
    return Master(
        tiles, triangles.corners, triangles.normals.astype(np.float16), uv, np.zeros(len(uv), np.int32)
    )


def export(out, **options):
    """As Export Textures does it. Returns the job's result, and all warnings."""
    folder, monitor = AssetFolder(out.parent / f"gathered-{next(_numbers)}"), Monitor()
    job = ExportTextures(result=folder.path, out=out, **options)
    monitor.warn(*gather(bpy.context, job.order, folder))
    return runner.run(job, monitor), " ".join(monitor.warnings)


def read(path):
    """Bottom row first, without an axis for a single channel."""
    return read_stored(path)[0][::-1].squeeze()


def set_uv(obj, change):
    layer = obj.data.uv_layers[0]
    layer.uv.foreach_set("vector", change(corner_uv(layer)).astype(np.float32).ravel())


def displace(obj, change):
    positions = change(get_array(obj.data.vertices, "co", width=3))
    obj.data.vertices.foreach_set("co", positions.astype(np.float32).ravel())
    obj.data.update()


def shader_of(obj):
    tree = obj.material_slots[0].material.node_tree
    return tree, next(node for node in tree.nodes if node.type == "BSDF_PRINCIPLED")


def blocks():
    kinds = ("objects", "meshes", "materials", "images", "scenes", "collections", "libraries")
    return {kind: sorted(block.name for block in getattr(bpy.data, kind)) for kind in kinds}
