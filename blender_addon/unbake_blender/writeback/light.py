"""Putting the light that was found in place of the scene's own, so that none of it counts twice."""

from typing import Any

from unbake.formats.bundle import Bundle, listing
from unbake.formats.result import Recovery

from . import lamps, own_lamps, switch
from .materials import new_world


def _names(blocks: Any) -> str:
    return listing(sorted(block.name for block in blocks))


def record_light(context: Any, bundle: Bundle, recovery: Recovery, with_world: bool) -> set[Any]:
    """Call this in the original look. Returns the scene's own lamps that the found light replaces.

    Those are all of them, except any that were added after an Apply and that this recovery never saw.
    """
    scene = context.scene
    earlier = switch.replaced_lamps(scene)
    for found in switch.forget_light(scene):
        lamps.remove(found.session_uid)
    if not with_world or recovery.world is None:
        return set()
    own = own_lamps.shining(context)
    if earlier is not None:
        seen = {lamp.name for lamp in bundle.lamps}
        own = {lamp for lamp in own if lamp in earlier or lamp.name in seen}
    switch.record_own_lamps(scene, own, own_lamps.plan(context, own))
    switch.record_world(scene, new_world(recovery.world))
    switch.record_lamps(scene, [lamps.add(scene, lamp) for lamp in recovery.lamps])
    return own


def lamp_warnings(context: Any, own: set[Any]) -> list[str]:
    """Call this in the recovered look, where it checks which of the `own` lamps are really off."""
    still = own & own_lamps.shining(context) if own else set()
    shared = {lamp for lamp in own - still if not lamp.library and set(lamp.users_scene) - {context.scene}}
    texts = (
        (
            own - still,
            "The light that was found replaces the scene's own lamps, so these are off in the recovered look: "
            "{}. Original turns them on again.",
        ),
        (shared, "Other scenes share {}, which are off there too while this one shows the recovered look."),
        (
            still,
            "These linked lamps cannot be switched off, and shine on top of the light that was found: {}. "
            "Make them local and apply again, or recover with known lighting.",
        ),
    )
    return [text.format(_names(blocks)) for blocks, text in texts if blocks]


def emission_warnings(bundle: Bundle, recovery: Recovery, written: set[str], with_world: bool) -> list[str]:
    """About glowing materials that count twice. `written` names the owners that got their textures."""
    if recovery.world is None:
        return []
    new = {mesh.mesh: mesh.materials for mesh in recovery.meshes}
    kept = {
        bundle.materials[material].name
        for instance in bundle.instances
        for slot, material in enumerate(bundle.meshes[instance.mesh].materials)
        if not (instance.owner in written and instance.mesh in new and new[instance.mesh][slot] >= 0)
        and not bundle.materials[material].emission.is_zero()
        and (bundle.meshes[instance.mesh].slots == slot).any()
    }
    warnings = []
    if kept:
        warnings.append(
            f"These materials were not recovered, and glow on top of the light that was found: "
            f"{listing(sorted(kept))}. Recover their objects too, or turn their emission down."
        )
    if not with_world and bundle.lamps and any(m.emission is not None for m in recovery.materials):
        warnings.append(
            "Use Found World is off, so the scene's own lamps stay on, beside the emission that was recovered. "
            "If the scene is too bright, turn one of them down."
        )
    return warnings


def older_file_warnings(context: Any) -> list[str]:
    """The first releases left the scene's lamps on, and did not note which of them came after Apply."""
    scene = context.scene
    if not (switch.shows_recovered(scene) and switch.has_found_world(scene)):
        return []
    if switch.replaced_lamps(scene) is not None:
        return []
    if not (own := own_lamps.shining(context) - set(switch.found_lamps(scene))):
        return []
    return [
        f"An earlier Unbake applied this result, so {_names(own)} shine on top of the light that was found. "
        "Hide any that lit the photos, or apply again."
    ]
