"""A short command for each job but `mask`, which needs a downloaded model."""

from pathlib import Path

from .trial import Command

FIT = "--minutes=0.15"  # sets a checkpoint every second; the steps set the length


def commands(inputs: Path, results: Path) -> dict[str, Command]:
    scene, photos, proxy = (str(inputs / name) for name in ("scene.blend", "photos", "scene.proxy"))
    result = str(inputs / "result.blend")
    lights, shape = ["--lights", str(inputs / "lights.json")], ["--texture-size=64", "--faces=1000", FIT]
    table = {
        "import": ([photos, "--overwrite"], "scene.blend"),
        "export": ([scene], "bundle"),
        "render": ([scene, "--samples=1024"], "picture.exr"),
        "recover": ([scene, "--photos", photos, "--texture-size=64", "--steps=300", FIT], "result.blend"),
        "delight": ([scene, "--overwrite", "--steps=100", FIT], "result.blend"),
        "deliver": ([result, "--texture-size=512", "--brightness=-1"], "result.blend"),
        "textures": ([result, "--size=256", "--preset=gltf"], "maps.textures"),
        "reconstruct": (
            [photos, "--overwrite", "--region", *["-1", "-1", "-1", "1", "1", "1"], "--steps=200", *shape],
            "result.blend",
        ),
        "refine": ([scene, "--photos", photos, "--steps=200", *shape], "result.blend"),
        "proxy train": ([scene, "--steps=100", FIT], "result.proxy"),
        "proxy render": ([proxy, *lights], "picture.exr"),
        "proxy solve": ([proxy, *lights, "--target", f"{photos}/view11.jpg"], "solved.json"),
        "proxy lights": ([scene], "own.json"),
        "radiosity train": ([scene, "--steps=200", FIT], "result.light"),
    }
    return {job: Command(job, arguments, results / job / out) for job, (arguments, out) in table.items()}
