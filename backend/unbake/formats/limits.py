"""The most that Unbake accepts. Each is checked before the memory for it is taken."""

from .errors import UnbakeError

TRIANGLES = 50_000_000  # that are stored
INSTANCED_TRIANGLES = 1_000_000_000  # with every instance counted
PIXELS = 300_000_000  # of one image with four channels
SIDE = 65_535  # pixels along one side of an image
PHOTOS = 20_000  # of one capture or job
TRACED_TEXELS = 4096**2  # of one image with all its tiles, 134 MB; the exporter reduces a larger one
NESTING = 64  # of the brackets in JSON, and the elements in XML
CAMERA_FILE_BYTES = 4 << 30  # of a capture's camera file
INDEX_BYTES = 1 << 28  # of a stored file's JSON
STORED_BYTES = 1 << 34  # of a stored ZIP file, unpacked


def check_triangles(count: int, instanced: int = 0) -> None:
    for found, limit in ((count, TRIANGLES), (instanced, INSTANCED_TRIANGLES)):
        if found > limit:
            raise UnbakeError(
                f"The scene renders {found:,} triangles, and the limit is {limit:,}. Decimate it, or hide objects."
            )


def check_image(name: object, width: int, height: int, channels: int = 4) -> None:
    if max(width, height) > SIDE or width * height * max(channels, 4) > 4 * PIXELS:
        raise UnbakeError(
            f"{name} is {width}x{height} with {channels} channels, and the limit is {PIXELS // 10**6} megapixels "
            f"of four, and {SIDE:,} a side. Make it smaller."
        )


def check_photos(count: int) -> None:
    if count > PHOTOS:
        raise UnbakeError(
            f"There are {count:,} photos, and the limit is {PHOTOS:,}. Use every few frames only."
        )
