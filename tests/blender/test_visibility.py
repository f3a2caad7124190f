"""Which rays meet what, the limits of paths and the lens, against Cycles."""

import functools
import itertools
import math

import bpy
import pytest

from blender_scenes import aim, cycles, lamp, primitive, principled, sky, stage
from cells import assert_cells_agree, look_at_cells

RED = (0.8, 0.1, 0.1, 1)
UPRIGHT = (math.pi / 2, 0, 0)


def assert_follows(columns, rows, changes, **bounds):
    """The changes, each an owner, a name and a value, show in every cell, and we agree with Cycles there."""
    before = cycles(32)
    for change in changes:
        setattr(*change)
    bundle = assert_cells_agree(columns, rows, unlike=before, **{"decibels": 32} | bounds)
    assert not bundle.warnings


def glowing(strength):
    return principled(Base_Color=RED, Emission_Color=(0.2, 1, 0.2, 1), Emission_Strength=strength)[0]


class Booth:
    """A cell with a ball before a wall, and black sides that keep its light to itself."""

    def __init__(self, column, row, ball=None, **wall):
        self.at = lambda x, y, z: (2 * column + x, y, z - 2 * row)
        self.wall = primitive("plane", principled(**wall)[0], location=self.at(0, 1, 0), rotation=UPRIGHT)
        self.ball = primitive("ico_sphere", ball or glowing(0), radius=0.4, location=self.at(0, 0.3, 0))
        black = principled(Base_Color=(0, 0, 0, 1), Specular_IOR_Level=0)[0]
        for x, z in ((1, 0), (-1, 0), (0, 1), (0, -1)):
            side = primitive("plane", black, location=self.at(x, -2, z), rotation=(0, x * math.pi / 2, 0))
            side.scale.y = 3

    def lamp(self, kind="AREA", energy=15, position=(0.6, -1.2, 0.6), **settings):
        return aim(lamp(kind, energy, **settings), self.at(*position), self.ball.location)

    def panel(self):
        return primitive("plane", glowing(20), size=0.4, location=self.at(0.6, -0.8, 0.9))


def test_objects_hide_from_kinds_of_ray(scene):
    look_at_cells(scene, 3, 2, pixels=14)
    booths = [Booth(column, 0) for column in range(3)]
    booths[0].lamp(), booths[1].lamp()
    # That wall has only the ball's light.
    setattr(*link(booths[2].lamp(position=(0.95, 0.3, 0), size=1), "receiver", booths[2].ball, "INCLUDE"))
    booths += [Booth(0, 1, glowing(3)), Booth(1, 1, glowing(3), Metallic=1), Booth(2, 1, glowing(1))]
    glass = principled(Transmission_Weight=1, Roughness=0.2)[0]
    primitive("plane", glass, size=1.9, location=booths[5].at(0, -0.5, 0), rotation=UPRIGHT)
    rays = "camera", "shadow", "diffuse", "diffuse", "glossy", "transmission"
    changes = [(booth.ball, f"visible_{ray}", False) for booth, ray in zip(booths, rays, strict=True)]
    assert_follows(3, 2, changes, samples=256, tolerance=0.04)


def link(light, role, obj, state):
    collection = bpy.data.collections.new(role)
    collection.objects.link(obj)
    collection.collection_objects[0].light_linking.link_state = state
    return light.light_linking, f"{role}_collection", collection


def test_lamps_hide_from_kinds_of_ray_and_cast_no_shadow(scene):
    look_at_cells(scene, 4, 1, pixels=14)
    booths = [Booth(column, 0, Metallic=0.5 * (column < 2)) for column in range(4)]
    lamps = [booth.lamp() for booth in booths[:3]] + [booths[3].lamp("SUN", 2, position=(0.1, -1, 0.1))]
    # Light that casts no shadow passes the booths' sides too.
    for light, booth in zip(lamps[2:], booths[2:], strict=True):
        setattr(*link(light, "receiver", booth.wall, "INCLUDE"))
    changes = [(lamps[0], "visible_diffuse", False), (lamps[1], "visible_glossy", False)]
    assert_follows(4, 1, changes + [(light.data, "use_shadow", False) for light in lamps[2:]])


def test_linking_of_lamps_and_of_meshes(scene):
    look_at_cells(scene, 3, 2, pixels=14)
    scene.cycles.blur_glossy, changes = 1, []
    for column, (role, state) in enumerate(
        (("receiver", "INCLUDE"), ("receiver", "EXCLUDE"), ("blocker", "EXCLUDE"))
    ):
        for row, make in enumerate((Booth.lamp, Booth.panel)):
            booth = Booth(column, row)
            changes.append(link(make(booth), role, booth.ball, state))
    assert_follows(3, 2, changes, samples=256)


def own_layer(obj):
    collection = bpy.data.collections.new(obj.name)
    bpy.context.scene.collection.children.link(collection)
    obj.users_collection[0].objects.unlink(obj)
    collection.objects.link(obj)
    return bpy.context.view_layer.layer_collection.children[collection.name]


@pytest.mark.parametrize("transparent", [False, True])
def test_holdouts_and_indirect_only(scene, transparent):
    look_at_cells(scene, 3, 1, pixels=14)
    balls = [primitive("ico_sphere", glowing(0), radius=0.7, location=(2 * x, 0, 0)) for x in range(3)]
    primitive("plane", size=8, location=(2, 1, -4), rotation=UPRIGHT)
    lamp("SUN", 3)
    sky()
    scene.render.film_transparent = transparent
    layers = [own_layer(ball) for ball in balls[1:]]
    changes = [
        (balls[0], "is_holdout", True),
        (layers[0], "holdout", True),
        (layers[1], "indirect_only", True),
    ]
    assert_follows(3, 1, changes, samples=64)


@pytest.mark.parametrize("transparent", [False, True])
def test_a_shadow_catcher(scene, transparent):
    stage(glowing(0))
    lamp()
    sky()
    scene.render.film_transparent = transparent
    assert_follows(1, 1, [(scene.objects["Plane"], "is_shadow_catcher", True)], samples=64, decibels=35)


LIMITS = {
    "diffuse_bounces": 1,
    "glossy_bounces": 0,
    "transmission_bounces": 0,
    "sample_clamp_indirect": 0.05,
    "film_exposure": 1.8,
}


def test_limits_of_paths(scene):
    scene.render.resolution_x, scene.render.resolution_y = 24, 16
    stage(principled(Transmission_Weight=1, Roughness=0.4)[0])
    primitive("cube", principled(Metallic=0.4)[0], size=14, location=(0, 0, 3))
    lamp(size=2)
    check = functools.partial(assert_cells_agree, 1, 1, unlike=cycles(128))
    for name, value in [*LIMITS.items(), ("diffuse_bounces", 0)]:
        usual = getattr(scene.cycles, name)
        setattr(scene.cycles, name, value)
        # A clamp takes from each sample, so its effect depends on how the samples are drawn.
        check(
            **{"decibels": 28, "tolerance": 0.15} if "clamp" in name else {"decibels": 32, "tolerance": 0.02}
        )
        setattr(scene.cycles, name, usual)


@pytest.mark.parametrize("most", [0, 3])
def test_the_limit_of_transparent_bounces(scene, most):
    """Before a lit wall there are one to four clear sheets, which the camera and shadow rays must pass."""
    look_at_cells(scene, 4, 1, pixels=12)
    primitive("plane", size=10, location=(3, 1, 0), rotation=UPRIGHT)
    clear = principled(Alpha=0)[0]
    for column, sheet in itertools.combinations_with_replacement(range(3, -1, -1), 2):
        primitive("plane", clear, size=1, location=(2 * column - 0.3, -0.05 * sheet, 0), rotation=UPRIGHT)
    aim(lamp("SUN", 3), (-0.7, -1, 0), (0, 0, 0))
    scene.cycles.transparent_max_bounces = most
    assert_cells_agree(4, 1, decibels=31, samples=64)


@pytest.mark.parametrize("lens", [{}, {"aperture_blades": 3, "aperture_rotation": 0.4, "aperture_ratio": 2}])
def test_depth_of_field(scene, lens):
    glow = principled(Emission_Color=(1, 1, 1, 1), Emission_Strength=4)[0]
    target = stage()
    primitive("cube", glow, size=0.15, location=(0.8, -2.6, 1.5))
    lamp()
    scene.cycles.max_bounces = 0
    settings = {"use_dof": True, "aperture_fstop": 0.1, "focus_object": target, **lens}
    changes = [(scene.camera.data.dof, name, value) for name, value in settings.items()]
    assert_follows(1, 1, changes, decibels=38)
