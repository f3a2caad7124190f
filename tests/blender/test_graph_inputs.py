"""What nodes read of the point, the mesh, the object and the camera, pixel by pixel against Cycles."""

import itertools

import bpy
import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from benchmarks.node_trees import material_of

from blender_scenes import add, cycles, empty_scene, image_node
from graph_scenes import cell, swatches
from unbake.scene import materials_of, view_of
from unbake.triangles import flatten
from unbake_blender.export.scene import export_scene
from unbake_kernels.scene.camera import Cameras
from unbake_kernels.scene.geometry import intersect

PIXELS = 12
LIFT = 100.0  # added to every value, since no emission is negative
TOLERANCE = 6e-3
COARSE = {
    "baked in a group": 0.05,
    "alpha": 0.03,
    "curves": 0.05,
}  # Cycles rounds colour times alpha to bytes


def total(n, *values):
    """Several outputs in one colour, each with a weight of its own."""
    result = (0, 0, 0)
    for index, value in enumerate(values):
        result = n.VectorMath(value, (1 + index / 4,) * 3, result, operation="MULTIPLY_ADD")
    return result


def outputs(kind, *names, **settings):
    def build(n):
        node = getattr(n, kind)(**settings)
        return total(n, *(node.outputs[name] for name in names or node.outputs.keys()))

    return build


def coordinates(n, name="Object"):
    return n.TexCoord().outputs[name]


def height(n, name="Object"):
    return n.Math(n.VectorMath(coordinates(n, name), (3, 2, 1), operation="DOT_PRODUCT"), operation="SINE")


def own_mapping(n):
    image = n.image()
    mapping = image.texture_mapping
    mapping.vector_type, mapping.mapping_x, mapping.mapping_y = "TEXTURE", "Y", "X"
    mapping.translation, mapping.rotation, mapping.scale = (0.2, 0.1, 0), (0, 0, 0.5), (2, 0.7, 1)
    return image


def nested_groups(n):
    def inner(n, number, color):
        return n.MixRGB(n.Math(number, 0.25, operation="MULTIPLY"), color, (0, 1, 0, 1))

    def outer(n, vector):
        reroute = n.set(n.tree.nodes.new("NodeReroute"), vector)
        return n.set(n.group(["Int", "Color"], "Float", inner), height(n), reroute)

    first = n.group(["Vector"], "Color", outer)
    return total(n, n.set(first, coordinates(n)), n.set(n.Group(node_tree=first.node_tree), (0.1, 0.5, 0.9)))


def unlinked_group_input(n):
    node = n.group(["Vector"], "Color", lambda n, vector: n.image(vector))
    node.node_tree.interface.items_tree["Vector"].hide_value = True
    return node


def muted(n):
    passed_on = n.Invert(1, n.image(), mute=True)
    cut = n.MixRGB(0.5, passed_on, n.TexChecker())
    cut.inputs[2].links[0].is_muted = True
    return total(
        n, cut, n.Math(n.TexChecker(mute=True).outputs[1], 0.3), n.Math(n.ShaderToRGB(n.Emission()), 0.2)
    )


def displaced(n):
    n.output(Displacement=n.Displacement(height(n), Scale=0.1))
    return total(
        n, n.NewGeometry().outputs["Normal"], n.Fresnel(), n.Bump(Height=height(n, "Generated"), Distance=0.1)
    )


def vector_displaced(n):
    n.output(Displacement=n.VectorDisplacement(n.image(interpolation="Cubic"), Scale=0.05))
    return n.NewGeometry().outputs["Normal"]


def repeated(n):
    first, last = (n.tree.nodes.new(f"GeometryNodeRepeat{end}") for end in ("Input", "Output"))
    first.pair_with_output(last)
    last.repeat_items.new("FLOAT", "Sum")
    n.set(first, 3, height(n))
    return n.set(last, n.Math(first.outputs["Sum"], 0.7, operation="MULTIPLY"))


def lacking(n):
    def sky(n, vector):
        return n.TexSky(n.VectorMath(vector, (0, 0, 3)), sky_type="HOSEK_WILKIE")

    inner = n.group(["Vector"], "Color", sky)
    return total(n, n.set(inner, coordinates(n)), n.image(n.UVMap(uv_map="Eighth"), interpolation="Cubic"))


def environment(projection):
    return lambda n: n.set(
        image_node(n.tree, kind="ShaderNodeTexEnvironment"), coordinates(n), projection=projection
    )


def transforms(kind):
    spaces = ("WORLD", "OBJECT"), ("OBJECT", "CAMERA"), ("CAMERA", "WORLD")
    return lambda n: total(
        n,
        *(
            n.VectorTransform((0.1, 0.2, 0.3), vector_type=kind, convert_from=a, convert_to=b)
            for a, b in spaces
        ),
    )


def attributes(*names, kind="GEOMETRY"):
    def build(n):
        nodes = [n.Attribute(attribute_name=name, attribute_type=kind) for name in names]
        return total(n, *(output for node in nodes for output in node.outputs[1:]))

    return build


VALUES = {
    "geometry": outputs("NewGeometry", "Position", "Normal", "True Normal", "Incoming", "Backfacing"),
    "parametric": outputs("NewGeometry", "Parametric", "Tangent"),
    "pointiness": outputs("NewGeometry", "Pointiness"),
    "islands": outputs("NewGeometry", "Random Per Island"),
    "coordinates": outputs("TexCoord", "Generated", "Normal", "UV", "Object", "Reflection"),
    "deformed": outputs("TexCoord", "Generated"),
    "view": outputs("TexCoord", "Camera", "Window"),
    "camera": outputs("CameraData"),
    "another object": lambda n: n.TexCoord(object=bpy.data.objects["Empty"]).outputs["Object"],
    "object info": outputs("ObjectInfo"),
    "Würfel": outputs("ObjectInfo", "Random"),
    "light path": outputs("LightPath", "Is Camera Ray", "Is Shadow Ray", "Ray Depth", "Is Diffuse Ray"),
    "weights": lambda n: total(n, n.Fresnel(1.8), *n.LayerWeight(0.3).outputs, n.LayerWeight(0.8).outputs[1]),
    "uv map": outputs("UVMap", uv_map="Eighth"),
    "colors": lambda n: total(n, *n.VertexColor(layer_name="Paint").outputs, *n.VertexColor().outputs),
    "attributes": attributes("Paint", "On Faces", "On Points", "Eighth", "Absent"),
    "properties": attributes("number", "triple", "location", "absent", kind="OBJECT"),
    "of the scene": attributes("mood", kind="VIEW_LAYER"),
    "tangents": lambda n: total(n, n.Tangent(axis="X"), n.Tangent(direction_type="UV_MAP", uv_map="UVMap")),
    "points": transforms("POINT"),
    "normals": transforms("NORMAL"),
    "normal map": lambda n: n.NormalMap(0.7, n.image()),
    "normal maps in spaces": lambda n: total(
        n, *(n.NormalMap(0.7, n.image(), space=space) for space in ("OBJECT", "BLENDER_WORLD"))
    ),
    "bumps": lambda n: n.Bump(
        0.8, 0.1, Height=height(n, "UV"), Normal=n.Bump(1, 0.1, Height=height(n), invert=True)
    ),
    "displacement": displaced,
    "vector displacement": vector_displaced,
    "wireframe": lambda n: total(n, n.Wireframe(0.1), n.Wireframe(0.6, use_pixel_size=True)),
    "box": lambda n: n.image(coordinates(n), projection="BOX", projection_blend=0.5),
    "sphere and tube": lambda n: total(
        n, *(n.image(coordinates(n, "Generated"), projection=name) for name in ("SPHERE", "TUBE"))
    ),
    "cubic": lambda n: n.image(coordinates(n), interpolation="Cubic", extension="MIRROR"),
    "unread alpha": lambda n: n.image(alpha=True),
    "alpha": lambda n: total(n, *n.image(alpha=True, interpolation="Closest").outputs),
    "own mapping": own_mapping,
    "equirectangular": environment("EQUIRECTANGULAR"),
    "mirror ball": environment("MIRROR_BALL"),
    "nested groups": nested_groups,
    "unlinked group input": unlinked_group_input,
    "muted": muted,
    "repeat zone": repeated,
    "baked in a group": lacking,
    "instanced": lambda n: total(
        n, n.ObjectInfo().outputs["Random"], attributes("number", kind="INSTANCER")(n)
    ),
    "particles": lambda n: total(n, *(n.ParticleInfo().outputs[i] for i in range(6))),
    "geometry nodes": attributes("shade", kind="INSTANCER"),
    "curves": outputs("HairInfo"),
    "cloud": outputs("PointInfo"),
}


def dress(obj):
    """With attributes and properties of every kind."""
    mesh, random = obj.data, np.random.default_rng(0)
    while len(mesh.uv_layers) < 7:
        mesh.uv_layers.new()
    mesh.uv_layers.new(name="Eighth").uv.foreach_set(
        "vector", [x for k in mesh.loops for x in mesh.vertices[k.vertex_index].co[:2]]
    )
    kinds = (
        ("Paint", "BYTE_COLOR", "CORNER", 4),
        ("On Faces", "FLOAT", "FACE", 1),
        ("On Points", "FLOAT_VECTOR", "POINT", 3),
    )
    for name, kind, domain, width in kinds:
        data = mesh.attributes.new(name, kind, domain).data
        data.foreach_set(
            {1: "value", 3: "vector", 4: "color"}[width], random.uniform(0, 1, len(data) * width)
        )
    mesh.attributes.default_color_name = "Paint"
    obj["number"], mesh["triple"] = 0.4, (0.1, 0.2, 0.7)
    obj.color, obj.pass_index, obj.active_material.pass_index = (0.2, 0.5, 0.7, 0.4), 2, 3


def spawner(obj):
    """A small mesh in the place of a ball, which itself is gone from the picture."""
    mesh = bpy.data.meshes.new("Spawner")
    mesh.from_pydata([(-0.5, 0, -0.5), (0.5, 0, -0.5), (0, 0, 0.5)], [], [(0, 1, 2)])
    new = add("Spawner", mesh)
    new.location, new.show_instancer_for_render = obj.location, False
    obj.location, obj.scale = (0, 0, 500), (0.6,) * 3
    return new


def spawn(balls):
    collection = bpy.data.collections.new("Instanced")
    collection.objects.link(balls["instanced"])
    bpy.context.scene.collection.objects.unlink(balls["instanced"])
    empty = add("Instancer", None)
    empty.instance_type, empty.instance_collection, empty["number"] = "COLLECTION", collection, 0.9

    settings = spawner(balls["particles"]).modifiers.new("", "PARTICLE_SYSTEM").particle_system.settings
    settings.count, settings.frame_start, settings.frame_end, settings.emit_from = 3, -2, 0, "VERT"
    settings.render_type, settings.instance_object, settings.particle_size = "OBJECT", balls["particles"], 0.9
    settings.physics_type = "NO"

    scatter, store = geometry_nodes(
        spawner(balls["geometry nodes"]), "InstanceOnPoints", "StoreNamedAttribute"
    )
    tree = scatter.id_data
    info = tree.nodes.new("GeometryNodeObjectInfo")
    info.inputs[0].default_value, scatter.inputs["Scale"].default_value = balls["geometry nodes"], (0.6,) * 3
    tree.links.new(info.outputs["Geometry"], scatter.inputs["Instance"])
    store.domain, store.inputs["Name"].default_value = "INSTANCE", "shade"
    tree.links.new(tree.nodes.new("GeometryNodeInputIndex").outputs[0], store.inputs["Value"])


def geometry_nodes(obj, *kinds):
    """A modifier that is a chain of those nodes. Returns them."""
    tree = obj.modifiers.new("", "NODES").node_group = bpy.data.node_groups.new("Chain", "GeometryNodeTree")
    for end in ("INPUT", "OUTPUT"):
        tree.interface.new_socket("Geometry", in_out=end, socket_type="NodeSocketGeometry")
    chain = [
        tree.nodes.new(kind)
        for kind in ("NodeGroupInput", *("GeometryNode" + k for k in kinds), "NodeGroupOutput")
    ]
    for before, after in itertools.pairwise(chain):
        tree.links.new(before.outputs[0], after.inputs[0])
    return chain[1:-1]


def grow(balls):
    """Thick strands and points, each in the place of a ball."""
    curves = bpy.data.hair_curves.new("Curves")
    curves.add_curves([4, 4])
    places = [(x, 0, z) for x in (-0.5, 0.5) for z in np.linspace(-1.1, 1.1, 4)]
    curves.attributes["position"].data.foreach_set("vector", np.ravel(places))
    curves.attributes.new("radius", "FLOAT", "POINT").data.foreach_set("value", [0.45] * len(places))
    curves.materials.append(balls["curves"].active_material)
    strands = add("Strands", curves)
    strands.location, strands.scale, balls["curves"].hide_render = balls["curves"].location, (0.9,) * 3, True
    points, paint = geometry_nodes(spawner(balls["cloud"]), "MeshToPoints", "SetMaterial")
    points.inputs["Radius"].default_value = 0.5
    paint.inputs["Material"].default_value = balls["cloud"].active_material


def emitted(bundle):
    """Through each pixel's centre."""
    size = bundle.film.width, bundle.film.height
    triangles = flatten(bundle)
    geometry, cameras = triangles.geometry(), Cameras.build([view_of(bundle.camera(None), bundle.film, size)])
    rays = cameras.rays(mi.UInt32(0), dr.arange(mi.UInt32, size[0] * size[1]), None)
    hit = intersect(geometry.caster, rays)
    surface = geometry.surface(hit.triangle, hit.barycentric, rays.direction, None, hit.distance)
    radiance = dr.select(hit.valid, materials_of(bundle, triangles).emission(surface), 0)
    dr.eval(radiance)
    return np.array(radiance.numpy()).T.reshape(size[1], size[0], 3)


@pytest.fixture(scope="module")
def pictures():
    scene = empty_scene()
    scene["mood"], scene.cycles.filter_width, scene.render.image_settings.color_depth = 0.3, 0.01, "32"
    empty = add("Empty", None)
    empty.location, empty.rotation_euler, empty.scale = (1, 2, 3), (0.3, 0.2, 0.1), (2, 3, 4)
    materials = [
        material_of(name, lambda n, build=build: n.VectorMath(build(n), (LIFT,) * 3))
        for name, build in VALUES.items()
    ]
    balls = dict(zip(VALUES, swatches(scene, materials, PIXELS), strict=True))
    for obj in balls.values():
        dress(obj)
    balls["deformed"].modifiers.new("", "SIMPLE_DEFORM").angle = 2
    balls["islands"].modifiers.new("", "EDGE_SPLIT").split_angle = 0.3
    spawn(balls)
    grow(balls)
    bpy.context.view_layer.objects.active = scene.camera  # which Cycles cannot bake to
    bundle = export_scene(bpy.context)
    return emitted(bundle), cycles(1)[..., :3], bundle.warnings


@pytest.mark.parametrize("name", VALUES)
def test_a_value_is_that_of_cycles(pictures, name):
    ours, theirs = (cell(picture, list(VALUES).index(name), PIXELS) for picture in pictures[:2])
    covered = theirs.min(2) > 0
    errors = np.abs(ours - theirs).max(2)[covered]
    assert covered.sum() > PIXELS**2 / 5 and np.abs(theirs[covered] - LIFT).max() > 0.1
    assert np.quantile(errors, 0.9) < COARSE.get(name, TOLERANCE)


def test_only_what_is_baked_warns(pictures):
    (warning,) = pictures[2]
    assert "'baked in a group'" in warning and "Sky Texture" in warning and "is baked" in warning
