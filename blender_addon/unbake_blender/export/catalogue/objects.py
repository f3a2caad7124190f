"""The settings of objects, of their geometry and of cameras."""

from ..volumes import MESH_VOXELS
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
from .scenes import ADAPTIVE_SUBDIVISION, CAMERA_CULLING, DISTANCE_CULLING, FAST_GI, MOTION_BLUR, STEREOSCOPY

SHADOW_CAUSTICS = Approximated(
    "is_caustics_caster is_caustics_receiver",
    "Object > Shading > Caustics > Cast Shadow Caustics",
    conditions.shadow_caustics,
    "only chance paths carry light through them, so their shadows are darker or noisier",
    "A larger lamp helps.",
)
_SHADING_OFFSET = Approximated(
    "shadow_terminator_shading_offset",
    "Object > Shading > Shadow Terminator > Shading Offset",
    lambda survey: survey.objects(conditions.has_shading_offset, kind="MESH"),
    "light reaches further around them",
)
_GEOMETRY_OFFSET = Approximated(
    "shadow_terminator_geometry_offset",
    "Object > Shading > Shadow Terminator > Geometry Offset",
    conditions.offset_shadows,
    "the edge of their own shadow can show their faces",
    "Subdivide them, or shade them flat.",
)
_ONLY_PLANAR = "only perspective and orthographic"

_OBJECT = (
    Exact(
        """data material_slots modifiers constraints vertex_groups particle_systems pose animation_data cycles
        parent parent_type parent_vertices parent_bone use_parent_final_indices track_axis up_axis
        location rotation_mode rotation_quaternion rotation_axis_angle rotation_euler scale dimensions bound_box
        delta_location delta_rotation_euler delta_rotation_quaternion delta_scale
        matrix_world matrix_local matrix_basis matrix_parent_inverse
        field collision soft_body rigid_body rigid_body_constraint use_simulation_cache add_rest_position_attribute
        show_only_shape_key active_shape_key active_shape_key_index
        instance_type instance_collection use_instance_vertices_rotation use_instance_faces_scale
        instance_faces_scale is_instancer is_from_instancer is_from_set show_instancer_for_render
        hide_render visible_camera visible_diffuse visible_glossy visible_transmission visible_volume_scatter
        visible_shadow is_holdout is_shadow_catcher light_linking pass_index color"""
        + choices("type", "MESH CURVE SURFACE META FONT CURVES POINTCLOUD LIGHT CAMERA")
    ),
    Approximated(
        "type=VOLUME",
        "Object > Visibility",
        lambda survey: survey.volumes(lambda obj: conditions.is_selective(obj, survey.layer)),
        "every kind of ray meets a volume",
    ),
    _SHADING_OFFSET,
    _GEOMETRY_OFFSET,
    Approximated(
        "type=GREASEPENCIL",
        "Grease Pencil",
        lambda survey: (
            getattr(survey.layer, "use_grease_pencil", True)
            and survey.objects(lambda obj: obj.type in ("GREASEPENCIL", "GPENCIL"))
        ),
        "strokes are not drawn over the picture",
    ),
    Irrelevant(choices("type", "EMPTY ARMATURE LATTICE LIGHT_PROBE SPEAKER"), "Cycles does not draw it"),
    Irrelevant("lightgroup", PASSES),
    Irrelevant("shader_effects use_grease_pencil_lights lineart", STROKES),
    Irrelevant(
        """hide_viewport show_instancer_for_viewport hide_probe_volume hide_probe_sphere hide_probe_plane
        shadow_terminator_normal_offset display display_type display_bounds_type show_bounds show_name show_axis
        show_texture_space show_wire show_all_edges show_transparent show_in_front
        empty_display_type empty_display_size empty_image_offset empty_image_depth empty_image_side image_user
        show_empty_image_perspective show_empty_image_orthographic show_empty_image_only_axis_aligned
        use_empty_image_alpha""",
        EEVEE,
    ),
    Irrelevant(
        """mode active_material active_material_index use_camera_lock_parent hide_select hide_surface_pick
        lock_location lock_rotation lock_rotation_w lock_rotations_4d lock_scale use_shape_key_edit_mode
        use_dynamic_topology_sculpting use_mesh_mirror_x use_mesh_mirror_y use_mesh_mirror_z
        animation_visualization motion_path selection_sets active_selection_set""",
        EDITING,
    ),
)

_CYCLES_OBJECT = (
    MOTION_BLUR.on("use_motion_blur use_deform_motion motion_steps"),
    CAMERA_CULLING.on("use_camera_cull"),
    DISTANCE_CULLING.on("use_distance_cull"),
    FAST_GI.on("ao_distance"),
    _SHADING_OFFSET.on("shadow_terminator_offset"),
    _GEOMETRY_OFFSET,
    SHADOW_CAUSTICS,
)

_MESH = (
    Exact(
        """edges loops polygons loop_triangles loop_triangle_polygons materials shape_keys skin_vertices
        normals_domain vertex_normals polygon_normals corner_normals has_custom_normals animation_data cycles
        uv_layers vertex_colors attributes color_attributes
        texture_mesh texco_mesh use_auto_texspace auto_texspace texspace_location texspace_size"""
    ),
    Approximated(
        "vertices",  # which are exact for a surface
        "The outline of a volume",
        lambda survey: survey.volumes(lambda obj: survey.things[obj].blocky),
        f"a mesh becomes {MESH_VOXELS} voxels a side, and those are large in this picture",
        "A box is exact.",
    ),
    Irrelevant(
        """uv_layer_clone uv_layer_clone_index uv_layer_stencil uv_layer_stencil_index
        remesh_mode remesh_voxel_size remesh_voxel_adaptivity use_remesh_fix_poles use_remesh_preserve_volume
        use_remesh_preserve_attributes use_mirror_x use_mirror_y use_mirror_z use_mirror_vertex_groups
        use_mirror_topology radial_symmetry use_paint_bone_selection use_paint_mask use_paint_mask_vertex
        total_vert_sel total_edge_sel total_face_sel is_editmode""",
        EDITING,
    ),
)

_CURVES = (
    Exact(
        """curves points position_data curve_offset_data normals materials surface surface_uv_map
        attributes color_attributes animation_data"""
    ),
    Irrelevant(
        "use_mirror_x use_mirror_y use_mirror_z selection_domain use_sculpt_collision surface_collision_distance",
        EDITING,
    ),
)

_VOLUME = (
    Exact(
        """filepath packed_file grids materials render animation_data
        is_sequence frame_start frame_duration frame_offset sequence_mode"""
    ),
    MOTION_BLUR.on(
        "velocity_grid velocity_unit velocity_scale velocity_x_grid velocity_y_grid velocity_z_grid"
    ),
    Irrelevant("display", EEVEE),
)

_SUBDIVISION = (
    Exact(
        """type show_render subdivision_type render_levels quality uv_smooth boundary_smooth
        use_creases use_custom_normals use_limit_surface use_apply_on_spline"""
    ),
    ADAPTIVE_SUBDIVISION,
    Irrelevant("levels show_viewport show_only_control_edges", EEVEE),
    Irrelevant(
        """show_in_editmode show_on_cage show_expanded is_active use_pin_to_last is_override_data execution_time
        persistent_uid open_adaptive_subdivision_panel open_advanced_panel""",
        EDITING,
    ),
)

_CAMERA = (
    Exact(
        """lens angle angle_x angle_y sensor_fit sensor_width sensor_height ortho_scale shift_x shift_y
        clip_start clip_end dof animation_data type=PERSP type=ORTHO"""
    ),
    Reported(
        """type=PANO panorama_type fisheye_fov fisheye_lens latitude_min latitude_max longitude_min longitude_max
        fisheye_polynomial_k0 fisheye_polynomial_k1 fisheye_polynomial_k2 fisheye_polynomial_k3
        fisheye_polynomial_k4 central_cylindrical_range_u_min central_cylindrical_range_u_max
        central_cylindrical_range_v_min central_cylindrical_range_v_max central_cylindrical_radius
        type=CUSTOM custom_mode custom_filepath custom_shader custom_bytecode custom_bytecode_hash cycles_custom""",
        _ONLY_PLANAR,
    ),
    STEREOSCOPY.on("stereo"),
    Irrelevant(
        """lens_unit display_size passepartout_alpha show_passepartout show_limits show_mist show_name show_sensor
        show_safe_areas show_safe_center background_images show_background_images composition_guide_color
        show_composition_center show_composition_center_diagonal show_composition_thirds show_composition_golden
        show_composition_golden_tria_a show_composition_golden_tria_b
        show_composition_harmony_tri_a show_composition_harmony_tri_b""",
        EDITING,
    ),
)

SETTINGS: Table = {
    "Object": _OBJECT,
    "CyclesObjectSettings": _CYCLES_OBJECT,
    "ObjectLightLinking": (Exact("receiver_collection blocker_collection"),),
    "Mesh": _MESH,
    "CyclesMeshSettings": (),
    "Curves": _CURVES,
    "PointCloud": (Exact("points materials attributes color_attributes animation_data"),),
    "Volume": _VOLUME,
    "VolumeRender": (Exact("space"), Irrelevant("precision step_size clipping", NOISE)),
    "SubsurfModifier": _SUBDIVISION,
    "Camera": _CAMERA,
    "CameraDOFSettings": (
        Exact(
            """use_dof focus_object focus_subtarget focus_distance
            aperture_fstop aperture_blades aperture_rotation aperture_ratio"""
        ),
    ),
    "CyclesCustomCameraSettings": (),
}

# Cycles reads only these of their many settings. The rest shape what Blender hands to it.
SOME_SETTINGS: Table = {
    "ParticleSettings": (
        Exact("render_type render_step material shape root_radius tip_radius radius_scale use_close_tip"),
    ),
    "Image": (
        Exact("alpha_mode colorspace_settings tiles" + choices("source", "FILE GENERATED TILED")),
        Reported(choices("source", "SEQUENCE MOVIE VIEWER"), "its image"),
    ),
    "FluidDomainSettings": (
        Exact("domain_type=LIQUID"),
        Approximated(
            "domain_type=GAS",
            "Physics > Fluid > Gas",
            lambda survey: survey.volumes(conditions.is_smoke),
            "the domain is filled evenly",
            "Hide it, and import its OpenVDB cache as a volume.",
        ),
    ),
}
