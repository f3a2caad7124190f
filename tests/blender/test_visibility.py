"""Which rays meet what, the limits of paths and the lens, against Cycles."""

import bpy
import pytest

from blender_scenes import assert_agrees_with_cycles, cycles, lamp, primitive, principled, psnr, sky, stage

RED = (0.8, 0.1, 0.1, 1)


def assert_follows(change, **bounds):
    """The change shows in Cycles, and we agree with what it gives."""
    before = cycles(32)
    change()
    after = cycles(32)
    assert psnr(before, after) < 33 or abs(before[..., 3] - after[..., 3]).mean() > 0.02, "it changes nothing"
    bundle = assert_agrees_with_cycles(**{"decibels": 35, "samples": 128} | bounds)
    assert not bundle.warnings


@pytest.mark.parametrize(
    ("ray", "glow"),
    [("camera", 0), ("diffuse", 0), ("shadow", 0), ("camera", 2), ("diffuse", 2), ("glossy", 2)],
)
def test_an_object_hides_from_a_kind_of_ray(scene, ray, glow):
    ball = stage(principled(Base_Color=RED, Emission_Color=(0.2, 1, 0.2, 1), Emission_Strength=glow)[0])
    floor = bpy.data.materials["Floor"].node_tree.nodes["Principled BSDF"]
    floor.inputs["Metallic"].default_value = 0.8 * (ray == "glossy")
    lamp(size=2, energy=20 if glow else 200)
    sky((1, 1, 1, 1) if ray == "diffuse" and not glow else (0.1, 0.1, 0.1, 1))
    assert_follows(lambda: setattr(ball, f"visible_{ray}", False))


@pytest.mark.parametrize("ray", ["diffuse", "glossy"])
def test_a_lamp_hides_from_a_kind_of_ray(scene, ray):
    stage(principled(Base_Color=RED)[0])
    light = lamp(position=(-0.5, 3, 2.5) if ray == "glossy" else (2, -1.5, 3), size=2)
    sky((0.1, 0.1, 0.1, 1))
    assert_follows(lambda: setattr(light, f"visible_{ray}", False))


@pytest.mark.parametrize("kind", ["AREA", "SUN"])
def test_a_lamp_casts_no_shadow(scene, kind):
    stage()
    light = lamp(kind, 200 if kind == "AREA" else 2)
    assert_follows(lambda: setattr(light.data, "use_shadow", False))


def link(light, role, obj, state):
    collection = bpy.data.collections.new(role)
    collection.objects.link(obj)
    collection.collection_objects[0].light_linking.link_state = state
    setattr(light.light_linking, f"{role}_collection", collection)


@pytest.mark.parametrize(
    ("role", "state"), [("receiver", "INCLUDE"), ("receiver", "EXCLUDE"), ("blocker", "EXCLUDE")]
)
@pytest.mark.parametrize("source", ["lamp", "mesh"])
def test_linking(scene, role, state, source):
    ball = stage(principled(Base_Color=RED)[0])
    scene.cycles.blur_glossy = 1
    sky((0.05, 0.05, 0.05, 1))
    glow = principled(Emission_Color=(1, 1, 1, 1), Emission_Strength=40)[0]
    light = lamp(size=1) if source == "lamp" else primitive("plane", glow, size=1, location=(2, -1, 3.5))
    assert_follows(lambda: link(light, role, ball, state))


def own_layer(obj):
    collection = bpy.data.collections.new("Own")
    bpy.context.scene.collection.children.link(collection)
    obj.users_collection[0].objects.unlink(obj)
    collection.objects.link(obj)
    return bpy.context.view_layer.layer_collection.children["Own"]


@pytest.mark.parametrize("transparent", [False, True])
@pytest.mark.parametrize("how", ["object", "holdout", "indirect_only", "catcher"])
def test_holdouts_and_catchers(scene, how, transparent):
    ball = stage(principled(Base_Color=RED)[0])
    lamp()
    sky()
    scene.render.film_transparent = transparent
    target, name = {
        "object": (ball, "is_holdout"),
        "catcher": (scene.objects["Plane"], "is_shadow_catcher"),
    }.get(how) or (own_layer(ball), how)
    assert_follows(lambda: setattr(target, name, True), tolerance=0.03)


LIMITS = {
    "diffuse": {"diffuse_bounces": 1},
    "no diffuse": {"diffuse_bounces": 0},
    "glossy": {"glossy_bounces": 0},
    "transmission": {"transmission_bounces": 0},
    "clamp indirect": {"sample_clamp_indirect": 0.05},
    "exposure": {"film_exposure": 1.8},
}


@pytest.mark.parametrize("case", LIMITS)
def test_limits_of_paths(scene, case):
    stage(principled(Transmission_Weight=1, Roughness=0.4)[0] if case == "transmission" else None)
    primitive("cube", principled(Metallic=0.8 * (case == "glossy"))[0], size=14, location=(0, 0, 3))
    lamp(size=2)

    def change():
        for name, value in LIMITS[case].items():
            setattr(scene.cycles, name, value)

    # A clamp takes from each sample, so its effect depends on how the samples are drawn.
    assert_follows(change, **{"decibels": 28, "tolerance": 0.15} if "clamp" in case else {"decibels": 33})


@pytest.mark.parametrize("most", [0, 2, 3, 4])
def test_the_limit_of_transparent_bounces(scene, most):
    stage()
    lamp()
    sky()
    for height in (1.5, 1.55, 1.6):
        primitive("plane", principled(Alpha=0)[0], size=1.5, location=(0.8, -2, height))
    scene.cycles.transparent_max_bounces = most
    assert_agrees_with_cycles(decibels=31, tolerance=0.03)


@pytest.mark.parametrize("lens", [{}, {"aperture_blades": 3, "aperture_rotation": 0.4, "aperture_ratio": 2}])
def test_depth_of_field(scene, lens):
    glow = principled(Emission_Color=(1, 1, 1, 1), Emission_Strength=4)[0]
    target = stage()
    primitive("cube", glow, size=0.15, location=(0.8, -2.6, 1.5))
    lamp()

    def change():
        for name, value in {"use_dof": True, "aperture_fstop": 0.1, "focus_object": target, **lens}.items():
            setattr(scene.camera.data.dof, name, value)

    assert_follows(change, samples=512, decibels=34)
