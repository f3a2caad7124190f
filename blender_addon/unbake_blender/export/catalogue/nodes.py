"""The shader nodes, with their switches and choices. `node` stands for the node itself."""

from typing import Any

from .conditions import is_set
from .entries import (
    EDITING,
    EEVEE,
    PASSES,
    STROKES,
    Approximated,
    Entry,
    Exact,
    Irrelevant,
    Reported,
    Table,
    choices,
)


def _exact(switches: str = "", **enums: str) -> tuple[Entry, ...]:
    return (Exact(f"node {switches}" + "".join(choices(name, values) for name, values in enums.items())),)


def _has_burley(node: Any) -> bool:
    if node.type == "SUBSURFACE_SCATTERING":
        return bool(node.falloff == "BURLEY")
    return getattr(node, "subsurface_method", "") == "BURLEY" and is_set(node, "Subsurface Weight")


_BURLEY = Approximated(
    "falloff=BURLEY",
    "Subsurface > Christensen-Burley",
    lambda survey: survey.shaded_with(_has_burley),
    "a Random Walk stands in, which lets more light through thin parts and needs a closed mesh",
)
_ASHIKHMIN_SHIRLEY = Approximated(
    "distribution=ASHIKHMIN_SHIRLEY",
    "Glossy BSDF > Ashikhmin-Shirley",
    lambda survey: survey.shaded_with(lambda node: getattr(node, "distribution", "") == "ASHIKHMIN_SHIRLEY"),
    "Beckmann stands in",
    "Choose Beckmann or GGX.",
)
_HUANG = Approximated(
    "model=HUANG",
    "Principled Hair BSDF > Huang",
    lambda survey: survey.shaded_with(lambda node: getattr(node, "model", "") == "HUANG"),
    "Chiang's model stands in, on a round fibre",
)
_OTHER_PHASES = "FOURNIER_FORAND DRAINE RAYLEIGH MIE"
_PHASE = Approximated(
    choices("phase", _OTHER_PHASES),
    "Volume Scatter > Phase Function",
    lambda survey: survey.shaded_with(lambda node: getattr(node, "phase", "") in _OTHER_PHASES.split()),
    "Henyey-Greenstein stands in",
)
_TINT = Reported("node", "the tint that it gives")  # a volume's extinction is grey, and only a grid varies it
_BLEND_TYPES = """MIX DARKEN MULTIPLY BURN LIGHTEN SCREEN DODGE ADD OVERLAY SOFT_LIGHT LINEAR_LIGHT DIFFERENCE
    EXCLUSION SUBTRACT DIVIDE HUE SATURATION COLOR VALUE"""
_DIMENSIONS = "1D 2D 3D 4D"
_FILTERS = "Linear Closest Cubic Smart"
_MICROFACETS = "BECKMANN GGX MULTI_GGX"
_RANDOM_WALKS = "RANDOM_WALK RANDOM_WALK_SKIN"
_SPACES = "WORLD OBJECT CAMERA"
_OUTPUT = _exact("is_active_output", target="ALL EEVEE CYCLES")

_SHADERS: Table = {
    **dict.fromkeys(("AddShader", "MixShader", "Background", "Emission", "Holdout"), _exact()),
    **dict.fromkeys(("BsdfDiffuse", "BsdfTranslucent", "BsdfTransparent"), _exact()),
    "BsdfPrincipled": (
        *_exact(distribution="GGX MULTI_GGX", subsurface_method=_RANDOM_WALKS),
        _BURLEY.on("subsurface_method=BURLEY"),
    ),
    "SubsurfaceScattering": (*_exact(falloff=_RANDOM_WALKS), _BURLEY),
    "BsdfAnisotropic": (*_exact(distribution=_MICROFACETS), _ASHIKHMIN_SHIRLEY),
    "BsdfMetallic": _exact(distribution=_MICROFACETS, fresnel_type="PHYSICAL_CONDUCTOR F82"),
    "BsdfGlass": _exact(distribution=_MICROFACETS),
    "BsdfRefraction": _exact(distribution="BECKMANN GGX"),
    "BsdfSheen": _exact(distribution="ASHIKHMIN MICROFIBER"),
    "BsdfToon": _exact(component="DIFFUSE GLOSSY"),
    "BsdfHair": _exact(component="Reflection Transmission"),
    "BsdfHairPrincipled": (*_exact(model="CHIANG", parametrization="ABSORPTION MELANIN COLOR"), _HUANG),
    "BsdfRayPortal": (Reported("node", "Ray Portal BSDF"),),
    "VolumeAbsorption": (_TINT,),
    "VolumePrincipled": (_TINT,),
    "VolumeScatter": (_TINT, Exact("phase=HENYEY_GREENSTEIN"), _PHASE),
    "VolumeCoefficients": (Reported("node phase", "is left out"),),
    "VolumeInfo": (Reported("node", "is approximated without"),),
}

_INPUTS: Table = {
    **dict.fromkeys(("Value", "RGB", "NewGeometry", "CameraData", "LightPath", "LightFalloff"), _exact()),
    **dict.fromkeys(("ObjectInfo", "ParticleInfo", "HairInfo", "PointInfo", "VertexColor"), _exact()),
    **dict.fromkeys(("Fresnel", "LayerWeight", "Bevel"), _exact()),
    "AmbientOcclusion": _exact("inside only_local"),
    "Attribute": _exact(attribute_type="GEOMETRY OBJECT INSTANCER VIEW_LAYER"),
    "Tangent": _exact(direction_type="RADIAL UV_MAP", axis="X Y Z"),
    "TexCoord": _exact("from_instancer"),
    "UVMap": _exact("from_instancer"),
    "Wireframe": _exact("use_pixel_size"),
}

_TEXTURES: Table = {
    **dict.fromkeys(("TexBrick", "TexChecker", "TexMagic"), _exact()),
    "TexImage": _exact(
        projection="FLAT BOX SPHERE TUBE", interpolation=_FILTERS, extension="REPEAT EXTEND CLIP MIRROR"
    ),
    "TexEnvironment": _exact(projection="EQUIRECTANGULAR MIRROR_BALL", interpolation=_FILTERS),
    "TexGabor": _exact(gabor_type="2D 3D"),
    "TexGradient": _exact(gradient_type="LINEAR QUADRATIC EASING DIAGONAL SPHERICAL QUADRATIC_SPHERE RADIAL"),
    "TexIES": _exact(mode="INTERNAL EXTERNAL"),
    "TexNoise": _exact(
        "normalize",
        noise_dimensions=_DIMENSIONS,
        noise_type="MULTIFRACTAL RIDGED_MULTIFRACTAL HYBRID_MULTIFRACTAL FBM HETERO_TERRAIN",
    ),
    # In a material. In the world, Cycles itself renders it.
    "TexSky": (Reported("node sky_type sun_disc", "Sky Texture node"),),
    "TexVoronoi": _exact(
        "normalize",
        voronoi_dimensions=_DIMENSIONS,
        distance="EUCLIDEAN MANHATTAN CHEBYCHEV MINKOWSKI",
        feature="F1 F2 SMOOTH_F1 DISTANCE_TO_EDGE N_SPHERE_RADIUS",
    ),
    "TexWave": _exact(
        wave_type="BANDS RINGS",
        bands_direction="X Y Z DIAGONAL",
        rings_direction="X Y Z SPHERICAL",
        wave_profile="SIN SAW TRI",
    ),
    "TexWhiteNoise": _exact(noise_dimensions=_DIMENSIONS),
}

_CONVERTERS: Table = {
    **dict.fromkeys(("BrightContrast", "Gamma", "HueSaturation", "Invert", "RGBToBW"), _exact()),
    **dict.fromkeys(("ValToRGB", "RGBCurve", "FloatCurve", "VectorCurve"), _exact()),
    **dict.fromkeys(("Blackbody", "Wavelength", "CombineXYZ", "SeparateXYZ", "Normal"), _exact()),
    **dict.fromkeys(("CombineColor", "SeparateColor"), _exact(mode="RGB HSV HSL")),
    "Clamp": _exact(clamp_type="MINMAX RANGE"),
    "MapRange": _exact(
        "clamp", interpolation_type="LINEAR STEPPED SMOOTHSTEP SMOOTHERSTEP", data_type="FLOAT FLOAT_VECTOR"
    ),
    "Math": _exact(
        "use_clamp",
        operation="""ADD SUBTRACT MULTIPLY DIVIDE MULTIPLY_ADD POWER LOGARITHM SQRT INVERSE_SQRT ABSOLUTE EXPONENT
        MINIMUM MAXIMUM LESS_THAN GREATER_THAN SIGN COMPARE SMOOTH_MIN SMOOTH_MAX ROUND FLOOR CEIL TRUNC FRACT
        MODULO FLOORED_MODULO WRAP SNAP PINGPONG SINE COSINE TANGENT ARCSINE ARCCOSINE ARCTANGENT ARCTAN2
        SINH COSH TANH RADIANS DEGREES""",
    ),
    "VectorMath": _exact(
        operation="""ADD SUBTRACT MULTIPLY DIVIDE MULTIPLY_ADD CROSS_PRODUCT PROJECT REFLECT REFRACT FACEFORWARD
        DOT_PRODUCT DISTANCE LENGTH SCALE NORMALIZE ABSOLUTE POWER SIGN MINIMUM MAXIMUM FLOOR CEIL FRACTION
        MODULO WRAP SNAP SINE COSINE TANGENT"""
    ),
    "Mix": (
        *_exact(
            "clamp_factor clamp_result",
            data_type="FLOAT VECTOR RGBA",
            factor_mode="UNIFORM NON_UNIFORM",
            blend_type=_BLEND_TYPES,
        ),
        Irrelevant("data_type=ROTATION", "only Geometry Nodes offer it"),
    ),
    "MixRGB": (*_exact("use_clamp", blend_type=_BLEND_TYPES), Irrelevant("use_alpha", EEVEE)),
    "Bump": _exact("invert"),
    "Displacement": _exact(space="OBJECT WORLD"),
    "VectorDisplacement": _exact(space="TANGENT OBJECT WORLD"),
    "Mapping": _exact(vector_type="POINT TEXTURE VECTOR NORMAL"),
    "NormalMap": _exact(space="TANGENT OBJECT WORLD BLENDER_OBJECT BLENDER_WORLD"),
    "RadialTiling": _exact("normalize"),
    "VectorRotate": _exact("invert", rotation_type="AXIS_ANGLE X_AXIS Y_AXIS Z_AXIS EULER_XYZ"),
    "VectorTransform": _exact(vector_type="POINT VECTOR NORMAL", convert_from=_SPACES, convert_to=_SPACES),
}

_OTHERS: Table = {
    **dict.fromkeys(("OutputMaterial", "OutputLight", "OutputWorld"), _OUTPUT),
    "Group": _exact(),
    "Script": (
        Approximated(
            "node mode use_auto_update",
            "Open Shading Language",
            lambda survey: survey.cycles.shading_system and survey.shaded_with(lambda n: n.type == "SCRIPT"),
            "Script nodes are not run",
        ),
    ),
    **dict.fromkeys(("EeveeSpecular", "ShaderToRGB", "Squeeze"), (Irrelevant("node", EEVEE),)),
    "OutputAOV": (Irrelevant("node", PASSES),),
    "OutputLineStyle": (Irrelevant("node is_active_output target blend_type use_alpha use_clamp", STROKES),),
    "UVAlongStroke": (Irrelevant("node use_tips", STROKES),),
}

NODES: Table = {
    **{
        f"ShaderNode{name}": entries
        for name, entries in (_SHADERS | _INPUTS | _TEXTURES | _CONVERTERS | _OTHERS).items()
    },
    # What all kinds of tree share. Blender unfolds zones, bundles and menus before the export reads them.
    **dict.fromkeys(("NodeReroute", "NodeGroupInput", "NodeClosureInput"), _exact()),
    **dict.fromkeys(("GeometryNodeRepeatInput", "GeometryNodeRepeatOutput"), _exact()),
    **dict.fromkeys(
        ("NodeClosureOutput", "NodeEvaluateClosure", "NodeCombineBundle", "NodeSeparateBundle"),
        _exact("define_signature"),
    ),
    "GeometryNodeMenuSwitch": _exact("data_type"),
    "NodeGroupOutput": _exact("is_active_output"),
    "NodeFrame": (Irrelevant("node shrink", EDITING),),
}
