"""Function nodes in many settings, for comparing with Cycles."""

from dataclasses import dataclass, field

import bpy


@dataclass
class Variant:
    node: str  # Blender's class, less "ShaderNode"
    settings: dict = field(default_factory=dict)
    # By identifier: a constant, or a function of random numbers from -2 to 2. Other inputs get those numbers, but a
    # texture's, whose coordinates alone do.
    inputs: dict = field(default_factory=dict)
    prepare: object = None  # a function of the node

    def __str__(self):
        return " ".join([self.node, *map(str, self.settings.values())])


def choices(node, setting):
    items = getattr(bpy.types, f"ShaderNode{node}").bl_rna.properties[setting].enum_items
    return [item.identifier for item in items]


def every(node, setting, inputs=None, prepare=None, **settings):
    return [Variant(node, settings | {setting: x}, inputs or {}, prepare) for x in choices(node, setting)]


def unit_range(x):
    return x / 4 + 0.5


def arithmetic():
    yield from every("Math", "operation")
    yield Variant("Math", {"use_clamp": True})
    yield from every("VectorMath", "operation")
    yield from every("Clamp", "clamp_type")
    for data_type in choices("MapRange", "data_type"):
        yield from every("MapRange", "interpolation_type", data_type=data_type, clamp=False)
        yield Variant("MapRange", {"data_type": data_type, "clamp": True})
    yield from every("Mapping", "vector_type")
    yield Variant("Mapping", {}, {"Rotation": (0, 0, 0)})
    for invert in (False, True):
        yield from every("VectorRotate", "rotation_type", invert=invert)
    yield from map(Variant, ("Normal", "SeparateXYZ", "CombineXYZ"))
    yield Variant("Value", prepare=lambda node: setattr(node.outputs[0], "default_value", 0.3))
    for normalize in (False, True):
        for sides in (lambda x: 5 + x, lambda x: 5 + x // 1):
            yield Variant(
                "RadialTiling", {"normalize": normalize}, {"Sides": sides, "Roundness": lambda x: x / 2 + 0.5}
            )


def _stops(interpolation, mode="RGB"):
    def prepare(node):
        ramp = node.color_ramp
        ramp.interpolation, ramp.color_mode = interpolation, mode
        ramp.elements.new(0.31).color = (3, 0.2, 0.1, 0.4)
        ramp.elements.new(0.35).color = (0.1, 0.9, 0.5, 0.8)

    return prepare


def _bent(extend):
    def prepare(node):
        node.mapping.extend = extend
        for i, curve in enumerate(node.mapping.curves):
            curve.points.new(0.3 + 0.1 * i, 0.7 - 0.15 * i)
            curve.points[0].location.x += 0.1
        node.mapping.update()

    return prepare


def colours():
    near = dict.fromkeys(("A_Color", "B_Color", "Color", "Factor_Float"), lambda x: x / 3 + 0.5)
    yield from every("Mix", "blend_type", near, data_type="RGBA", clamp_factor=False)
    yield Variant("Mix", {"data_type": "RGBA", "clamp_result": True})
    yield Variant("Mix", {"data_type": "FLOAT"})
    yield from every("Mix", "factor_mode", data_type="VECTOR")
    yield Variant("MixRGB", {"blend_type": "SCREEN"})
    yield Variant("MixRGB", {"blend_type": "OVERLAY", "use_clamp": True})
    yield from every("SeparateColor", "mode", {"Color": unit_range})
    yield from every("CombineColor", "mode")
    yield from map(Variant, ("RGB", "RGBToBW", "Invert", "Gamma", "BrightContrast", "HueSaturation"))
    for ramp in (_stops("LINEAR"), _stops("CONSTANT"), _stops("B_SPLINE"), _stops("LINEAR", "HSV")):
        yield Variant("ValToRGB", {}, {"Fac": lambda x: x / 3 + 0.5}, ramp)
    for node in ("RGBCurve", "VectorCurve", "FloatCurve"):
        yield from (Variant(node, prepare=_bent(extend)) for extend in ("HORIZONTAL", "EXTRAPOLATED"))
    yield Variant("Blackbody", {}, {"Temperature": lambda x: 3000 * 2.5**x})
    yield Variant("Wavelength", {}, {"Wavelength": lambda x: 580 + 110 * x})


def patterns():
    yield Variant("TexChecker")
    yield from every("TexGradient", "gradient_type", {"Vector": lambda x: x / 2})
    rough = {"Distortion": 3.0, "Detail": 1.6, "Phase Offset": 0.7, "Scale": 0.8}
    yield from every("TexWave", "bands_direction", {"Scale": 0.8}, wave_profile="SAW")
    yield from every("TexWave", "rings_direction", {"Scale": 0.8}, wave_type="RINGS", wave_profile="TRI")
    yield Variant("TexWave", {}, rough)
    yield from (
        Variant("TexMagic", {"turbulence_depth": n}, {"Scale": 0.7, "Distortion": 1.2}) for n in (0, 2, 10)
    )
    yield Variant("TexBrick", {}, {"Mortar Smooth": 0.0})
    bricks = {"offset": 0.3, "offset_frequency": 3, "squash": 0.6}
    yield Variant("TexBrick", bricks, {"Mortar Size": 0.06, "Mortar Smooth": 0.7, "Bias": -0.2})
    yield from every("TexWhiteNoise", "noise_dimensions")
    yield from every("TexGabor", "gabor_type", {"Anisotropy": 0.6})


def noises():
    octaves = {"Detail": lambda x: x + 1.5, "Roughness": 0.6, "Lacunarity": 2.3, "Offset": 0.6, "Gain": 1.4}
    yield from every("TexNoise", "noise_dimensions", octaves | {"Distortion": 0.7})
    yield from every("TexNoise", "noise_type", octaves, noise_dimensions="2D", normalize=False)


def cells():
    plain = {"Randomness": 0.9, "Smoothness": 0.6, "Exponent": 1.4}
    for dimensions in choices("TexVoronoi", "voronoi_dimensions"):
        yield from every("TexVoronoi", "feature", plain, voronoi_dimensions=dimensions)
    octaves = plain | {"Detail": lambda x: x + 1.5, "Roughness": 0.6, "Lacunarity": 2.3}
    yield from every("TexVoronoi", "distance", octaves, voronoi_dimensions="2D", normalize=True)
    for feature in ("F2", "DISTANCE_TO_EDGE"):
        yield Variant("TexVoronoi", {"feature": feature, "normalize": True}, octaves)
    sharp = {"Smoothness": 0.0, "Detail": 2.0, "Roughness": 0.0}
    yield Variant("TexVoronoi", {"feature": "SMOOTH_F1", "voronoi_dimensions": "2D"}, sharp)


def ies_text(kind, vertical, horizontal, tilt="NONE"):
    """A lopsided profile, brightest at the first vertical angle."""
    rows = [
        [(20 + 400 / (1 + j) ** 0.7 + 60 * (j % 3)) * (1 + 0.4 * (i * 2 % 5)) for j in range(len(vertical))]
        for i in range(len(horizontal))
    ]
    header = [1, 1000, 0.02, len(vertical), len(horizontal), kind, 2, 0, 0, 0], [0.9, 1.1, 60]
    lines = [", ".join(f"{x:g}" for x in line) for line in (*header, vertical, horizontal, *rows)]
    return "\r\n".join(["IESNA:LM-63-2002", "[TEST] Made up", f"TILT={tilt}", *lines, ""])


def with_profile(text):
    def prepare(node):
        node.ies = bpy.data.texts.new("Profile")
        node.ies.write(text)

    return prepare


def profiles():
    down, around = [0, 10, 25, 45, 60, 90], [0, 30, 60, 90, 135, 180]
    texts = [
        ies_text(1, around, planes)
        for planes in ([0], [0, 45, 90], around, [90, 180, 270], [0, 90, 180, 270])
    ]
    texts += [ies_text(1, down, [0, 100, 200, 360], "INCLUDE\n1\n3\n0 45 90\n1 0.9 0.8"), "No profile"]
    texts += [
        ies_text(kind, *angles) for kind in (2, 3) for angles in ((down, down), ([-90, -20, 30, 80],) * 2)
    ]
    yield from (Variant("TexIES", {}, {"Strength": 1.5}, with_profile(text)) for text in texts)


FAMILIES = (arithmetic, colours, patterns, noises, cells, profiles)
