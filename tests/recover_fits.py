"""Photos of a bundle, and a recovery that is set up but not run."""

from unbake.formats.settings import RecoverSettings, RenderSettings
from unbake.images import write_image
from unbake.layout.plan import plan_layout
from unbake.monitor import Monitor
from unbake.photos.loading import load_photos
from unbake.photos.ray_queries import scene_statistics
from unbake.recover.problem import is_fitted, set_up
from unbake.render import render
from unbake.scene import flatten, mesh_starts


def photograph(bundle, folder, samples):
    files = {view.name: folder / f"{view.name}.exr" for view in bundle.cameras}
    for name, path in files.items():
        write_image(path, render(bundle, RenderSettings(samples=samples), name))
    return files


def fit_for(bundle, files, **options):
    settings, triangles = RecoverSettings(**options), flatten(bundle)
    photos = load_photos(bundle, files, 1e6, Monitor())
    seen = scene_statistics(photos, triangles.geometry(), triangles.sources, mesh_starts(bundle)[-1])
    layout = plan_layout(
        bundle,
        triangles,
        seen.coverage,
        [is_fitted(m, settings) for m in bundle.materials],
        32,
        lambda _: None,
    )
    return set_up(bundle, triangles, layout, photos, seen, settings).fit
