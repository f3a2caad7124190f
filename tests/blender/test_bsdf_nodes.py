"""Each BSDF node and lobe against Cycles: a tray of balls, lit from in front and from behind, and judged one by one."""

import os
from pathlib import Path

import bpy
import numpy as np
import pytest

from blender_scenes import add, aim, cycles, empty_scene, lamp, primitive, sky
from unbake.formats.settings import RenderSettings
from unbake.images import write_image
from unbake.render import render
from unbake_blender.export.scene import export_scene

COLUMNS = 8
CELL = 16  # pixels, and one unit
BLOCK = 4  # pixels that are averaged before they are compared
SAMPLES = 128
RED = (0.7, 0.15, 0.08, 1)
GREEN = (0.3, 0.8, 0.2, 1)
FLESH = (0.85, 0.55, 0.4, 1)
BLUE = (0.2, 0.4, 1, 1)


def principled(**settings):
    return "BsdfPrincipled", {"Base_Color": RED, "Roughness": 0.45} | settings


def flesh(**settings):
    return principled(Base_Color=FLESH, Subsurface_Weight=1, **settings)


# A setting in lower case is a property, and any other a socket.
BALLS = {
    "coat": principled(Coat_Weight=1, Coat_Roughness=0.25, Coat_IOR=1.8),
    "tinted coat": principled(Base_Color=FLESH, Coat_Weight=0.8, Coat_Roughness=0.3, Coat_Tint=BLUE),
    "sheen": principled(Sheen_Weight=1, Sheen_Roughness=0.5, Sheen_Tint=BLUE),
    "anisotropy": principled(Metallic=1, Anisotropic=0.9, Anisotropic_Rotation=0.15),
    "specular tint": principled(Base_Color=(0, 0, 0, 1), IOR=2.5, Specular_Tint=GREEN),
    "F82 tint": principled(Metallic=1, Specular_Tint=BLUE),
    "diffuse roughness": principled(Diffuse_Roughness=1),
    "thin film": principled(Base_Color=(0, 0, 0, 1), Thin_Film_Thickness=350, Thin_Film_IOR=2.2),
    "Oren-Nayar": ("BsdfDiffuse", {"Color": GREEN, "Roughness": 0.8}),
    "glossy": ("BsdfAnisotropic", {"Color": RED, "Roughness": 0.6, "Anisotropy": -0.4}),
    "Beckmann": ("BsdfAnisotropic", {"Color": BLUE, "Roughness": 0.5, "distribution": "BECKMANN"}),
    "metallic": ("BsdfMetallic", {"Base_Color": FLESH, "Edge_Tint": GREEN}),
    "conductor": ("BsdfMetallic", {"fresnel_type": "PHYSICAL_CONDUCTOR", "IOR": (0.2, 0.9, 1.1)}),
    "anodised": ("BsdfMetallic", {"Thin_Film_Thickness": 250, "Thin_Film_IOR": 2.0}),
    "glass": ("BsdfGlass", {"Color": GREEN, "Roughness": 0.5}),
    "refraction": ("BsdfRefraction", {"Color": FLESH, "Roughness": 0.6}),
    "translucent": ("BsdfTranslucent", {"Color": GREEN}),
    "microfibres": ("BsdfSheen", {"Roughness": 0.7}),
    "velvet": ("BsdfSheen", {"Roughness": 0.8, "distribution": "ASHIKHMIN"}),
    "toon": ("BsdfToon", {"Color": BLUE, "Size": 0.6, "Smooth": 0.2}),
    "glossy toon": ("BsdfToon", {"Color": RED, "Size": 0.4, "component": "GLOSSY"}),
    "shallow subsurface": flesh(Subsurface_Scale=0.1),
    "deep subsurface": flesh(Subsurface_Scale=2, Subsurface_Anisotropy=0.8),
    "skin": flesh(Subsurface_Scale=0.2, subsurface_method="RANDOM_WALK_SKIN"),
    "subsurface node": ("SubsurfaceScattering", {"Color": GREEN, "Scale": 1, "Radius": (1, 1, 1)}),
}
LOCKS = {
    "blond hair": ("BsdfHairPrincipled", {"parametrization": "MELANIN", "Melanin": 0.2, "Offset": 0.1}),
    "dyed hair": ("BsdfHairPrincipled", {"Color": BLUE, "Roughness": 0.5, "Radial_Roughness": 0.6}),
    "hair reflection": ("BsdfHair", {"Color": RED, "RoughnessU": 0.2, "Offset": 0.1}),
    "hair transmission": ("BsdfHair", {"Color": GREEN, "RoughnessU": 0.3, "component": "Transmission"}),
}
# The error of the mean and of the blocks, for the noisiest. What Cycles loses of the last depends on its light tree.
LOOSER = dict.fromkeys(("glass", "deep subsurface", "blond hair", "dyed hair"), (0.04, 0.09))
LOOSER["hair reflection"] = 0.13, 0.14
PANES = {"frosted pane": ("BsdfGlass", {"Roughness": 0.8})}
CELLS = BALLS | LOCKS | PANES
ROWS = -(-len(CELLS) // COLUMNS)


def material_of(kind, settings):
    material = bpy.data.materials.new(kind)
    tree = material.node_tree
    shader = tree.nodes.new(f"ShaderNode{kind}")
    for name, value in sorted(settings.items(), key=lambda item: not item[0].islower()):
        if name.islower():
            setattr(shader, name, value)
        else:
            shader.inputs[name.replace("_", " ")].default_value = value
    tree.links.new(shader.outputs[0], tree.get_output_node("ALL").inputs["Surface"])
    return material


def lock_of_hair(material, location):
    """Arcs side by side."""
    strands, points = 9, 8
    curves = bpy.data.hair_curves.new("Lock")
    curves.add_curves([points] * strands)
    x, turn = np.meshgrid(np.linspace(-0.36, 0.36, strands), np.linspace(-1, 1, points), indexing="ij")
    positions = np.dstack([x, -0.4 * np.cos(turn), 0.45 * np.sin(turn)])
    curves.attributes["position"].data.foreach_set("vector", positions.ravel())
    radii = curves.attributes.new("radius", "FLOAT", "POINT")
    radii.data.foreach_set("value", np.full(strands * points, 0.025))
    curves.materials.append(material)
    add("Lock", curves).location = location


@pytest.fixture(scope="module")
def pictures():
    scene = empty_scene()
    scene.render.resolution_x, scene.render.resolution_y = COLUMNS * CELL, ROWS * CELL
    scene.cycles_curves.shape = "THICK"
    camera = aim(scene.camera, (0, -10, 0), (0, 0, 0)).data
    camera.type, camera.ortho_scale = "ORTHO", COLUMNS
    scene.render.film_transparent = True
    sky((0.1, 0.1, 0.1, 1))
    lamp("SUN", 3, (2, -3, 2), angle=0.6).data.color = (1, 1, 1)
    lamp("SUN", 2, (-3, 3, 1), angle=0.8).data.color = (1, 1, 1)
    for index, (name, shader) in enumerate(CELLS.items()):
        location = (index % COLUMNS - (COLUMNS - 1) / 2, 0, (ROWS - 1) / 2 - index // COLUMNS)
        if name in LOCKS:
            lock_of_hair(material_of(*shader), location)
        elif name in PANES:
            primitive("plane", material_of(*shader), size=0.8, location=location, rotation=(np.pi / 2, 0, 0))
        else:
            primitive("uv_sphere", material_of(*shader), radius=0.42, location=location).data.shade_smooth()
    ours, theirs = render(export_scene(bpy.context), RenderSettings(samples=SAMPLES)), cycles(SAMPLES)
    if folder := os.environ.get("UNBAKE_TEST_PICTURES"):
        write_image(
            Path(folder) / "bsdf-nodes.png", np.vstack([ours, theirs])[..., :3].repeat(8, 0).repeat(8, 1)
        )
    side = CELL // BLOCK
    shape = ROWS, side, BLOCK, COLUMNS, side, BLOCK, 3
    return [
        x[..., :3].reshape(shape).mean((2, 5)).swapaxes(1, 2).reshape(-1, side**2, 3) for x in (ours, theirs)
    ]


@pytest.mark.parametrize("name", CELLS)
def test_it_looks_as_in_cycles(pictures, name):
    ours, theirs = (picture[list(CELLS).index(name)] for picture in pictures)
    assert theirs.mean() > 0.005
    level, shape = LOOSER.get(name, (0.03, 0.05))
    assert ours.mean(0) == pytest.approx(theirs.mean(0), abs=level * theirs.mean(0).max())
    assert np.abs(ours - theirs).sum() < shape * theirs.sum()
