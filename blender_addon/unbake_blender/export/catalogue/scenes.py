"""The settings of the scene, its render and its view layer."""

from . import conditions
from .entries import (
    ANIMATION,
    EDITING,
    EEVEE,
    NOISE,
    OUTPUT,
    PASSES,
    STROKES,
    Approximated,
    Exact,
    Irrelevant,
    Table,
    choices,
)

MOTION_BLUR = Approximated(
    "use_motion_blur motion_blur_shutter motion_blur_position motion_blur_shutter_curve",
    "Render > Motion Blur",
    conditions.blurred,
    "what moves stays sharp",
)
FAST_GI = Approximated(
    "use_fast_gi fast_gi_method ao_bounces_render",
    "Render > Light Paths > Fast GI Approximation",
    conditions.has_fast_gi,
    "all bounces are traced, with no ambient occlusion",
    "Turn it off to see the same light in Cycles.",
)
ADAPTIVE_SUBDIVISION = Approximated(
    "use_adaptive_subdivision adaptive_space adaptive_pixel_size adaptive_object_edge_length",
    "Subdivision Surface > Adaptive Subdivision",
    conditions.diced,
    "the modifier's render levels are used",
    "Turn it off, and set the levels that the shape needs.",
)
CAMERA_CULLING = Approximated(
    "use_camera_cull camera_cull_margin",
    "Render > Simplify > Camera Culling",
    lambda survey: conditions.culled(survey, "use_camera_cull"),
    "objects out of view still cast shadows and show in reflections",
)
DISTANCE_CULLING = Approximated(
    "use_distance_cull distance_cull_margin",
    "Render > Simplify > Distance Culling",
    lambda survey: conditions.culled(survey, "use_distance_cull"),
    "far objects are rendered too",
)
COMPOSITOR = Approximated(
    "use_compositing",
    "Output > Post Processing > Compositing",
    conditions.is_composited,
    "the picture is the render as it enters the compositor",
)
SEQUENCER = Approximated(
    "use_sequencer",
    "Output > Post Processing > Sequencer",
    conditions.is_sequenced,
    "the picture shows the scene, not the strips",
)
FREESTYLE = Approximated(
    "use_freestyle", "Render > Freestyle", conditions.has_freestyle, "no lines are drawn"
)
STEREOSCOPY = Approximated(
    "use_multiview views stereo_views views_format use_spherical_stereo",
    "Output > Stereoscopy",
    lambda survey: survey.render.use_multiview,
    "there is one view, from the camera's centre",
)

_SCENE = (
    Exact(
        """camera background_set world objects collection view_layers render cycles cycles_curves
        frame_current frame_subframe frame_float frame_current_final animation_data timeline_markers
        unit_settings gravity use_gravity rigidbody_world
        use_custom_simulation_range simulation_frame_start simulation_frame_end"""
    ),
    COMPOSITOR.on("compositing_node_group use_nodes"),
    SEQUENCER.on("sequence_editor"),
    Irrelevant(
        "view_settings display_settings sequencer_colorspace_settings",
        "pictures are linear, and Blender applies its view transform where it shows them",
    ),
    Irrelevant(
        """frame_start frame_end frame_step time_jump_unit time_jump_delta lock_frame_selection_to_range
        use_preview_range frame_preview_start frame_preview_end sync_mode
        use_audio use_audio_scrub audio_doppler_speed audio_doppler_factor audio_distance_model audio_volume""",
        ANIMATION,
    ),
    Irrelevant(
        """show_subframe show_keys_from_selected_only is_nla_tweakmode keying_sets keying_sets_all tool_settings
        safe_areas transform_orientation_slots cursor annotation active_clip""",
        EDITING,
    ),
    Irrelevant("display eevee hydra", EEVEE),
    Irrelevant("grease_pencil_settings", STROKES),
    Irrelevant("use_stamp_note", OUTPUT),
)

_RENDER = (
    Exact(
        """resolution_x resolution_y resolution_percentage pixel_aspect_x pixel_aspect_y film_transparent
        fps fps_base frame_map_old frame_map_new use_single_layer
        use_simplify simplify_subdivision_render simplify_child_particles_render"""
    ),
    MOTION_BLUR,
    COMPOSITOR.on(
        """use_compositing compositor_device compositor_precision compositor_denoise_device
        compositor_denoise_preview_quality compositor_denoise_final_quality"""
    ),
    SEQUENCER,
    FREESTYLE.on("use_freestyle line_thickness_mode line_thickness"),
    STEREOSCOPY,
    Approximated(
        "use_border use_crop_to_border border_min_x border_min_y border_max_x border_max_y",
        "Output > Format > Render Region",
        conditions.has_region,
        "the whole frame is rendered",
    ),
    Irrelevant("engine has_multiple_engines", "every scene is exported as Cycles would render it"),
    Irrelevant(
        """image_settings ffmpeg filepath file_extension use_file_extension is_movie_format use_placeholder
        use_overwrite use_render_cache ppm_factor ppm_base dither_intensity metadata_input
        use_stamp use_stamp_labels use_stamp_time use_stamp_date use_stamp_frame use_stamp_frame_range
        use_stamp_camera use_stamp_lens use_stamp_scene use_stamp_note use_stamp_marker use_stamp_filename
        use_stamp_sequencer_strip use_stamp_render_time use_stamp_memory use_stamp_hostname
        stamp_note_text stamp_font_size stamp_foreground stamp_background""",
        OUTPUT,
    ),
    Irrelevant("threads threads_mode use_lock_interface use_persistent_data", NOISE),
    Irrelevant(
        """preview_pixel_size filter_size hair_type hair_subdiv use_high_quality_normals
        sequencer_gl_preview use_sequencer_override_scene_strip
        simplify_subdivision simplify_child_particles simplify_volumes use_simplify_normals""",
        EEVEE,
    ),
    Irrelevant(
        """simplify_gpencil simplify_gpencil_onplay simplify_gpencil_antialiasing simplify_gpencil_view_fill
        simplify_gpencil_modifier simplify_gpencil_shader_fx simplify_gpencil_tint""",
        STROKES,
    ),
    Irrelevant("bake", "it serves Blender's own baking"),
)

_CYCLES = (
    Exact(
        """max_bounces diffuse_bounces glossy_bounces transmission_bounces volume_bounces transparent_max_bounces
        caustics_reflective caustics_refractive blur_glossy sample_clamp_direct sample_clamp_indirect
        film_exposure filter_width use_light_tree"""
        + choices("pixel_filter_type", "BOX GAUSSIAN BLACKMAN_HARRIS")
    ),
    FAST_GI,
    MOTION_BLUR.on("rolling_shutter_type rolling_shutter_duration"),
    ADAPTIVE_SUBDIVISION.on("dicing_rate max_subdivisions dicing_camera offscreen_dicing_scale"),
    Approximated(
        "film_transparent_glass film_transparent_roughness",
        "Render > Film > Transparent Glass",
        conditions.see_through_glass,
        "glass is opaque in the alpha channel, and shows the world",
    ),
    CAMERA_CULLING,
    DISTANCE_CULLING,
    Approximated(
        "texture_limit_render",
        "Render > Simplify > Texture Limit",
        conditions.limited_images,
        "images keep their size, and look sharper",
    ),
    Irrelevant("shading_system", "only Script nodes need it, and they have their own warning"),
    Irrelevant(
        """device samples use_sample_subset sample_offset sample_subset_length time_limit use_layer_samples
        seed use_animated_seed sampling_pattern scrambling_distance auto_scrambling_distance
        use_adaptive_sampling adaptive_threshold adaptive_min_samples
        light_sampling_threshold direct_light_sampling_type min_light_bounces min_transparent_bounces
        use_denoising denoiser denoising_prefilter denoising_quality denoising_input_passes denoising_use_gpu
        use_guiding use_deterministic_guiding guiding_distribution_type guiding_directional_sampling_type
        use_surface_guiding surface_guiding_probability use_volume_guiding volume_guiding_probability
        guiding_training_samples use_guiding_direct_light use_guiding_mis_weights guiding_roughness_threshold
        use_auto_tile tile_size debug_bvh_type debug_bvh_layout debug_bvh_time_steps
        debug_use_spatial_splits debug_use_hair_bvh debug_use_compact_bvh debug_use_cpu_avx2 debug_use_cpu_sse42
        debug_use_cuda_adaptive_compile debug_use_optix_debug debug_use_hip_adaptive_compile
        debug_use_metal_adaptive_compile""",
        NOISE,
    ),
    Irrelevant(
        "volume_biased volume_step_rate volume_max_steps",
        "it sets the error of Cycles' ray marching, and volumes are traced without steps",
    ),
    Irrelevant(
        """preview_pause preview_samples preview_scrambling_distance preview_dicing_rate volume_preview_step_rate
        use_preview_adaptive_sampling preview_adaptive_threshold preview_adaptive_min_samples
        use_preview_denoising preview_denoiser preview_denoising_prefilter preview_denoising_quality
        preview_denoising_input_passes preview_denoising_start_sample preview_denoising_use_gpu
        texture_limit ao_bounces""",
        EEVEE,
    ),
    Irrelevant("bake_type", "it serves Blender's own baking"),
)

_VIEW_LAYER = (
    Exact(
        """use objects layer_collection depsgraph cycles material_override world_override
        use_solid use_sky use_strand use_volumes"""
    ),
    MOTION_BLUR.on("use_motion_blur"),
    FREESTYLE.on("use_freestyle freestyle_settings"),
    Irrelevant("samples", NOISE),
    Irrelevant("eevee use_ao", EEVEE),
    Irrelevant("use_grease_pencil use_pass_grease_pencil", STROKES),
    Irrelevant("active_layer_collection has_export_collections", EDITING),
    Irrelevant(
        """aovs active_aov active_aov_index lightgroups active_lightgroup active_lightgroup_index
        pass_alpha_threshold pass_cryptomatte_depth use_pass_cryptomatte_accurate
        use_pass_cryptomatte_object use_pass_cryptomatte_material use_pass_cryptomatte_asset
        use_pass_combined use_pass_z use_pass_vector use_pass_position use_pass_normal use_pass_uv use_pass_mist
        use_pass_object_index use_pass_material_index use_pass_shadow use_pass_ambient_occlusion
        use_pass_emit use_pass_environment use_pass_diffuse_direct use_pass_diffuse_indirect use_pass_diffuse_color
        use_pass_glossy_direct use_pass_glossy_indirect use_pass_glossy_color
        use_pass_transmission_direct use_pass_transmission_indirect use_pass_transmission_color
        use_pass_subsurface_direct use_pass_subsurface_indirect use_pass_subsurface_color""",
        PASSES,
    ),
)

_CYCLES_VIEW_LAYER = (
    Approximated(
        "use_pass_shadow_catcher",
        "View Layer > Passes > Shadow Catcher",
        lambda survey: (
            survey.layer.cycles.use_pass_shadow_catcher
            and survey.objects(lambda obj: obj.is_shadow_catcher, kind="MESH")
        ),
        "caught shadows are in the picture, not in a pass of their own",
    ),
    Irrelevant("use_denoising", NOISE),
    Irrelevant(
        """pass_debug_sample_count pass_render_time denoising_store_passes use_pass_volume_direct
        use_pass_volume_indirect use_pass_volume_scatter use_pass_volume_transmit use_pass_volume_majorant""",
        PASSES,
    ),
)

SETTINGS: Table = {
    "Scene": _SCENE,
    "RenderSettings": _RENDER,
    "CyclesRenderSettings": _CYCLES,
    "CyclesCurveRenderSettings": (Exact("subdivisions" + choices("shape", "RIBBONS THICK THICK_LINEAR")),),
    "ViewLayer": _VIEW_LAYER,
    "CyclesRenderLayerSettings": _CYCLES_VIEW_LAYER,
    "CyclesView3DShadingSettings": (Irrelevant("render_pass show_active_pixels", EEVEE),),
    "LayerCollection": (
        Exact("collection children exclude holdout indirect_only"),
        Irrelevant("hide_viewport is_visible", EEVEE),
    ),
    "Collection": (
        Exact(
            """objects all_objects children hide_render instance_offset collection_objects collection_children"""
        ),
        Irrelevant("hide_viewport", EEVEE),
        Irrelevant("hide_select color_tag exporters active_exporter_index", EDITING),
        Irrelevant(
            """lineart_usage lineart_use_intersection_mask lineart_intersection_mask
            lineart_intersection_priority use_lineart_intersection_priority""",
            STROKES,
        ),
    ),
}
