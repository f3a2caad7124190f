"""Ray visibility, holdouts, shadow catchers, and light and shadow linking, as Cycles reads them."""

from dataclasses import dataclass, field
from typing import Any

from unbake.formats import visibility
from unbake.formats.bundle import listing
from unbake.formats.visibility import CAMERA, MOST_LINKS, UNLIMITED, Linking, PathLimits, Visibility

RAY_PROPERTIES = {
    "visible_camera": visibility.CAMERA,
    "visible_diffuse": visibility.DIFFUSE,
    "visible_glossy": visibility.GLOSSY,
    "visible_transmission": visibility.TRANSMISSION,
    "visible_volume_scatter": visibility.SCATTER,
    "visible_shadow": visibility.SHADOW,
}
WORLD_RAYS = {  # by their names in a world's `cycles_visibility`
    "camera": visibility.CAMERA,
    "diffuse": visibility.DIFFUSE,
    "glossy": visibility.GLOSSY,
    "transmission": visibility.TRANSMISSION,
    "scatter": visibility.SCATTER,
}


def rays_of(obj: Any, owner: Any) -> int:
    """An instance is met by the rays that both it and its owner are visible to."""
    return sum(bit for name, bit in RAY_PROPERTIES.items() if getattr(obj, name) and getattr(owner, name))


def _link_states(collection: Any) -> dict[Any, bool]:
    """Whether each member is included. Exclusion wins, where one is listed twice."""
    entries = [
        (obj, link)
        for child, link in zip(collection.children, collection.collection_children, strict=True)
        for obj in child.all_objects
    ]
    entries += zip(collection.objects, collection.collection_objects, strict=True)
    states: dict[Any, bool] = {}
    for obj, link in entries:
        states[obj] = states.get(obj, True) and link.light_linking.link_state == "INCLUDE"
    return states


@dataclass
class Links:
    """The linking collections of everything that shines."""

    states: dict[str, dict[Any, bool]] = field(default_factory=dict)

    @staticmethod
    def of(objects: Any, warnings: list[str]) -> "Links":
        linkings = [obj.original.light_linking for obj in objects]
        found = {c for one in linkings for c in (one.receiver_collection, one.blocker_collection) if c}
        names = sorted(collection.name_full for collection in found)
        if len(names) > MOST_LINKS:
            warnings.append(
                f"Only {MOST_LINKS} collections of light and shadow linking are followed, so "
                f"{listing(names[MOST_LINKS:])} are ignored. Let lamps share collections."
            )
        return Links({c.name_full: _link_states(c) for c in found if c.name_full in names[:MOST_LINKS]})

    def excluding(self, obj: Any, owner: Any) -> tuple[str, ...]:
        """A collection that includes anything excludes all that it does not list."""
        counted = obj if any(obj in states for states in self.states.values()) else owner
        return tuple(
            name
            for name, states in sorted(self.states.items())
            if not states.get(counted, not any(states.values()))
        )


def linking_of(obj: Any, owner: Any) -> Linking:
    """Of an instance that shines: its own collections, or else its owner's."""
    own, owners = obj.original.light_linking, owner.original.light_linking
    collections = (
        getattr(own, name) or getattr(owners, name) for name in ("receiver_collection", "blocker_collection")
    )
    return Linking(*(collection.name_full if collection else "" for collection in collections))


def export_visibility(obj: Any, owner: Any, view_layer: Any, links: Links) -> Visibility:
    """Of an instance of `obj` that `owner` spawns, which may be the same."""
    obj, owner = obj.original, owner.original
    holdout = obj.is_holdout or owner.is_holdout or owner.holdout_get(view_layer=view_layer)
    rays = rays_of(obj, owner)
    if not holdout and owner.indirect_only_get(view_layer=view_layer):
        rays &= ~CAMERA
    catcher = obj.is_shadow_catcher or owner.is_shadow_catcher
    return Visibility(rays, holdout, catcher, links.excluding(obj, owner), linking_of(obj, owner))


def export_limits(cycles: Any) -> PathLimits:
    counts = cycles.diffuse_bounces, cycles.glossy_bounces, cycles.transmission_bounces, cycles.volume_bounces
    diffuse, glossy, transmission, volume = (UNLIMITED if n >= cycles.max_bounces else n for n in counts)
    return PathLimits(
        diffuse=min(diffuse, UNLIMITED),
        glossy=min(glossy, UNLIMITED),
        transmission=min(transmission, UNLIMITED),
        volume=min(volume, UNLIMITED),
        transparent=cycles.transparent_max_bounces,
        clamp_direct=cycles.sample_clamp_direct,
        clamp_indirect=cycles.sample_clamp_indirect,
        filter_glossy=cycles.blur_glossy,
        reflective_caustics=cycles.caustics_reflective,
        refractive_caustics=cycles.caustics_refractive,
        light_tree=cycles.use_light_tree,
    )
