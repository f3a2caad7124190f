"""The settings of materials, lamps and the world, apart from their nodes."""

from . import conditions
from .entries import (
    EDITING,
    EEVEE,
    NOISE,
    PASSES,
    STROKES,
    Approximated,
    Exact,
    Irrelevant,
    Reported,
    Table,
    choices,
)
from .objects import SHADOW_CAUSTICS
from .scenes import FAST_GI

_EEVEE_SHADOWS = Irrelevant(
    """shadow_buffer_clip_start shadow_filter_radius shadow_maximum_resolution
    use_shadow_jitter shadow_jitter_overblur""",
    EEVEE,
)

_MATERIAL = (
    Exact("""node_tree use_nodes pass_index animation_data cycles diffuse_color use_transparent_shadow
        displacement_method=BUMP"""),
    Approximated(
        choices("displacement_method", "DISPLACEMENT BOTH"),
        "Material > Settings > Displacement",
        lambda survey: survey.materials(
            lambda material: material.displacement_method != "BUMP" and survey.nodes(material, "Displacement")
        ),
        "surfaces are bumped, not moved",
        "A Displace modifier moves them.",
    ),
    Irrelevant(
        """surface_render_method blend_method alpha_threshold use_transparency_overlap show_transparent_back
        use_backface_culling use_backface_culling_shadow use_backface_culling_lightprobe_volume
        use_raytrace_refraction use_screen_refraction use_sss_translucency refraction_depth
        thickness_mode use_thickness_from_shadow volume_intersection_method max_vertex_displacement
        specular_color specular_intensity roughness metallic""",
        EEVEE,
    ),
    Irrelevant(
        """preview_render_type use_preview_world texture_paint_images texture_paint_slots
        paint_active_slot paint_clone_slot""",
        EDITING,
    ),
    Irrelevant("line_color line_priority lineart grease_pencil is_grease_pencil", STROKES),
)

_CYCLES_MATERIAL = (
    Exact("volume_interpolation=LINEAR"),
    Approximated(
        "volume_interpolation=CUBIC",
        "Material > Settings > Volume > Interpolation",
        conditions.cubic_volumes,
        "voxels are interpolated linearly",
    ),
    Approximated(
        "use_bump_map_correction",
        "Material > Settings > Bump Map Correction",
        conditions.uncorrected_bumps,
        "steep bumps are corrected, although that is off",
    ),
    Irrelevant("emission_sampling volume_sampling volume_step_rate", NOISE),
)

_LIGHT = (
    Exact(
        """color use_temperature temperature temperature_color exposure normalize use_shadow
        node_tree use_nodes animation_data cycles"""
        + choices("type", "POINT SUN SPOT AREA")
    ),
    Irrelevant(
        "diffuse_factor specular_factor transmission_factor volume_factor use_custom_distance cutoff_distance",
        EEVEE,
    ),
)

_WORLD = (
    Exact("color node_tree use_nodes animation_data light_settings cycles cycles_visibility"),
    Irrelevant("mist_settings lightgroup", PASSES),
    Irrelevant(
        """use_eevee_finite_volume probe_resolution sun_threshold sun_angle use_sun_shadow use_sun_shadow_jitter
        sun_shadow_maximum_resolution sun_shadow_filter_radius sun_shadow_jitter_overblur""",
        EEVEE,
    ),
)

_CYCLES_WORLD = (
    SHADOW_CAUSTICS.on("is_caustics_light"),
    Approximated(
        "max_bounces",
        "World > Settings > Max Bounces",
        conditions.has_few_world_bounces,
        "the world's light bounces as often as any other",
    ),
    Irrelevant("sampling_method sample_map_resolution volume_sampling volume_step_size", NOISE),
    Irrelevant("volume_interpolation", "the world has no voxels"),
)

_WORLD_VISIBILITY = (
    Exact("camera diffuse glossy transmission"),
    Approximated(
        "scatter",
        "World > Ray Visibility > Volume Scatter",
        conditions.volumes_under_other_world,
        "the world lights volumes if it lights diffuse surfaces",
    ),
    Irrelevant("shadow", "Cycles does not read it"),
)

SETTINGS: Table = {
    "Material": _MATERIAL,
    "CyclesMaterialSettings": _CYCLES_MATERIAL,
    "Light": _LIGHT,
    "PointLight": (
        Exact("energy shadow_soft_size use_soft_falloff"),
        Irrelevant("use_absolute_resolution", EEVEE),
        _EEVEE_SHADOWS,
    ),
    "SpotLight": (
        Exact("energy shadow_soft_size use_soft_falloff spot_size spot_blend"),
        Irrelevant("use_absolute_resolution use_square show_cone", EEVEE),
        _EEVEE_SHADOWS,
    ),
    "AreaLight": (
        Exact("energy size size_y" + choices("shape", "SQUARE RECTANGLE DISK ELLIPSE")),
        Reported("spread", "its Spread is widened"),  # only the narrowest
        Irrelevant("use_absolute_resolution shadow_soft_size", EEVEE),
        _EEVEE_SHADOWS,
    ),
    "SunLight": (
        Exact("energy angle"),
        Irrelevant(
            """shadow_soft_size shadow_cascade_max_distance shadow_cascade_count shadow_cascade_exponent
            shadow_cascade_fade""",
            EEVEE,
        ),
        _EEVEE_SHADOWS,
    ),
    "CyclesLightSettings": (
        Exact("max_bounces use_multiple_importance_sampling is_portal"),
        SHADOW_CAUSTICS.on("is_caustics_light"),
    ),
    "World": _WORLD,
    "WorldLighting": (FAST_GI.on("ao_factor distance"),),
    "CyclesWorldSettings": _CYCLES_WORLD,
    "CyclesVisibilitySettings": _WORLD_VISIBILITY,
}
