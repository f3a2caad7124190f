"""Bumps on top of each other can turn a normal into its surface."""

from blender_scenes import assert_agrees_with_cycles, lamp, primitive, principled


def test_light_from_behind_shows_where_the_normal_has_turned_over(scene):
    material, tree, shader = principled(Specular_IOR_Level=0)
    waves, target = tree.nodes.new("ShaderNodeTexWave"), shader.inputs["Normal"]
    waves.inputs["Scale"].default_value = 0.6
    for _ in range(3):
        bump = tree.nodes.new("ShaderNodeBump")
        bump.inputs["Distance"].default_value = 1
        tree.links.new(waves.outputs[0], bump.inputs["Height"])
        tree.links.new(bump.outputs[0], target)
        target = bump.inputs["Normal"]
    primitive("plane", material, size=3)
    lamp("SUN", 3, position=(2, 0, -2))
    scene.cycles.use_light_tree = False  # with it, Cycles samples no light behind a surface
    assert_agrees_with_cycles(decibels=28, tolerance=0.05, samples=512)
