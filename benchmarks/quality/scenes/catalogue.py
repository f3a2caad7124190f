"""The gate's scenes. Lengths are metres, angles degrees, and a lamp's colour is its radiance."""

from collections.abc import Callable
from dataclasses import replace

from . import finishes as f
from . import furniture
from .recipe import Beam, Phone, Recipe, Sky
from .rooms import Room
from .solids import ball, box, cylinder, placed

CLEAR = Sky(zenith=(0.12, 0.22, 0.5), horizon=(0.45, 0.52, 0.62), ground=(0.14, 0.13, 0.1))


def lamp_in_view() -> Recipe:
    room = Room((5, 4.2, 2.7), f.OAK, (f.WHITE, f.SAGE), f.WALNUT, f.TEAL)
    lamps = placed(furniture.pendant(f.glow("Globe", (32, 28, 22)), 1.85, 2.7, 0.17), (0.1, 0, 0))
    lamps += placed(furniture.standing_lamp(f.glow("Shade", (7, 4.6, 2.4))), (-2.05, 1.65, 0))
    return room.recipe(1, Phone(0.3, 2.2, 0.3, 0.4, 1.15, exif=True), lamps)


def hidden_lamp() -> Recipe:
    room = Room((4.6, 4.2, 3.0), f.CHECKS, (f.CREAM, f.BRICK), f.OAK, f.TEAL)
    lamp = placed(furniture.pendant(f.glow("Bulb", (900, 820, 700)), 2.55, 3.0, 0.04), (0.7, -0.5, 0))
    return replace(room.recipe(2, Phone(0.4, 2.0, 0.2, 0.0, 1.1, exif=False), lamp), hidden=(0.7, -0.5, 2.59))


def glimpsed_lamp() -> Recipe:
    room = Room((4.2, 4.6, 3.6), f.WALNUT, (f.WALLPAPER, f.BLUE), f.PINE, f.OCHRE)
    panel = box(f.glow("Panel", (190, 150, 105)), (-0.6, 0.5, 3.54), (0.3, 0.3, 0.07))
    recipe = room.recipe(3, Phone(0.25, 2.4, 0.45, 0.8, 1.25, exif=True), [panel])
    return replace(recipe, hidden=panel.centre, glimpses=1)


def windows() -> Recipe:
    room = Room((5, 4.4, 2.7), f.OAK, (f.WHITE, f.BLUE), f.WALNUT, f.CARPET, windows=((1, -0.9), (1, 0.9)))
    sky = Sky((5, 7, 11), (10, 10.5, 11), (1.2, 1.4, 0.9), glows=(Beam(165, 30, 18, (30, 26, 20)),))
    return replace(room.recipe(4, Phone(0.35, 2.2, 0.35, 0.5, 1.2, exif=True)), sky=sky)


def no_ceiling() -> Recipe:
    room = Room((4.8, 4.4, 2.4), f.PAVING, (f.CREAM, f.BRICK), f.PINE, f.TEAL, ceiling=None)
    recipe = room.recipe(5, Phone(0.2, 2.3, 0.15, 1.0, 1.05, exif=False))
    return replace(recipe, sky=CLEAR, sun=Beam(-50, 52, 2, (2.4, 2.2, 1.9)))


def sunlit() -> Recipe:
    things = [*furniture.shrine(f.BRICK, f.SLATE), *placed(furniture.crates(f.PINE), (1.5, -0.9, 0), 70)]
    things += [*furniture.vase(f.GLAZE, -1.4, -0.7, 0, 0.24), ball(f.SAGE, (-1.3, 1.2, -0.05), 0.33)]
    ground, phone = box(f.PAVING, (0, 0, -0.3), (6, 6, 0.3)), Phone(0.3, 2.1, 0.4, 0.3, 1.25, exif=True)
    sun = Beam(-125, 38, 0.53, (4.2, 3.8, 3.2))
    return Recipe(6, [ground], things, ((-3, -3, 0), (3, 3, 2)), phone, orbit=4.2, sky=CLEAR, sun=sun)


def overcast() -> Recipe:
    things = [
        *furniture.sideboard(f.SAGE, f.OAK),
        *placed(furniture.chair(f.PINE, f.RUG), (0.3, -0.65, 0), 25),
    ]
    sky = Sky((1.3, 1.35, 1.45), (0.55, 0.56, 0.6), (0.15, 0.15, 0.13), clouds=0.25)
    phone, bounds = Phone(0.2, 2.2, 0.25, 0.2, 1.1, exif=False), ((-0.8, -1.05, 0), (0.8, 0.4, 1.25))
    return Recipe(7, [], things, bounds, phone, orbit=2.25, sky=sky, masked=True)


def gloss_and_metal() -> Recipe:
    things = [
        *furniture.vase(f.BRASS, -0.35, 0.25, 0, 0.22),
        *furniture.vase(f.GLAZE, 0.1, -0.45, 0, 0.16),
        cylinder(f.STEEL, (0.35, 0.3, 0), 0.2, 0.5),
        ball(f.COPPER, (0.62, -0.25, 0), 0.16),
        ball(f.LACQUER, (-0.45, -0.35, 0), 0.17),
        box(f.CHARCOAL, (0, 0.75, 0), (0.5, 0.22, 0.3), 15),
        box(f.OCHRE, (-0.8, 0.05, 0), (0.22, 0.35, 0.14), -20),
        cylinder(f.PORCELAIN, (0, -0.05, 0), 0.09, 0.2),
    ]
    softboxes = Beam(30, 45, 10, (26, 24, 21)), Beam(170, 30, 14, (5, 6, 8))
    sky = Sky((0.25, 0.25, 0.27), (0.2, 0.18, 0.15), (0.06, 0.05, 0.05), clouds=0.5, glows=softboxes)
    top, phone = box(f.WALNUT, (0, 0, -0.3), (2.6, 2.6, 0.3)), Phone(0.35, 2.2, 0.3, 0.6, 1.15, exif=True)
    return Recipe(8, [top], things, ((-1.3, -1.3, 0), (1.3, 1.3, 0.7)), phone, orbit=2.0, sky=sky)


def _evening() -> Recipe:
    """Blue dusk through one window, a warm shade in view, and a bulb that no photo shows."""
    room = Room((5.4, 4, 2.9), f.CARPET, (f.SAGE, f.WALLPAPER), f.OAK, f.RUG, windows=((3, 0.3),))
    lamps = placed(furniture.standing_lamp(f.glow("Shade", (12, 7, 3))), (2.2, 1.55, 0))
    lamps += placed(furniture.pendant(f.glow("Bulb", (420, 300, 170)), 2.6, 2.9, 0.045), (-1.3, -0.6, 0))
    recipe = room.recipe(101, Phone(0.45, 1.9, 0.4, 0.7, 1.3, exif=False, noise=0.025, quality=82), lamps)
    return replace(recipe, sky=Sky((1, 2, 5), (3, 3, 4.5), (0.2, 0.2, 0.3)), hidden=(-1.3, -0.6, 2.64))


def _gallery() -> Recipe:
    """Windows along two walls, with the sun falling through them on a glossy floor."""
    places = (0, -1.7), (0, 0), (0, 1.7), (3, -0.9), (3, 0.9)
    room = Room((6, 4.4, 3), f.CHECKS, (f.CREAM, f.WHITE), f.WALNUT, f.OCHRE, windows=places)
    recipe = room.recipe(102, Phone(0.28, 2.5, 0.5, 0.2, 1.1, exif=True, balance_drift=0.08))
    sky = Sky((1.2, 2, 4), (3.5, 4, 4.6), (0.7, 0.9, 0.5))
    return replace(recipe, sky=sky, sun=Beam(60, 35, 0.53, (18, 16, 13)))


def _yard() -> Recipe:
    """A low orange sun behind a wall, on grass."""
    things = placed(furniture.shrine(f.STONE, f.WALNUT), (0.5, 0.3, 0), 140)
    things += [
        *placed(furniture.table(f.PINE), (-1.4, -0.9, 0), 30),
        box(f.BRICK, (-1.9, 1, 0), (0.25, 2, 1)),
    ]
    ground, phone = box(f.GRASS, (0, 0, -0.3), (6, 6, 0.3)), Phone(0.4, 2.3, 0.2, 1.2, 1.35, exif=False)
    sky = Sky(
        (0.1, 0.16, 0.34), (0.4, 0.36, 0.36), (0.06, 0.07, 0.04), glows=(Beam(175, 16, 20, (1.5, 0.9, 0.4)),)
    )
    sun = Beam(175, 16, 1, (4, 2.6, 1.3))
    return Recipe(103, [ground], things, ((-3, -3, 0), (3, 3, 2)), phone, orbit=4.2, sky=sky, sun=sun)


TUNING: dict[str, Callable[[], Recipe]] = {
    "lamp-in-view": lamp_in_view,
    "hidden-lamp": hidden_lamp,
    "glimpsed-lamp": glimpsed_lamp,
    "windows": windows,
    "no-ceiling": no_ceiling,
    "sunlit": sunlit,
    "overcast": overcast,
    "gloss-and-metal": gloss_and_metal,
}

# Never tune on these. They say whether a gain on the others carries over, and only while nobody has.
HELD_OUT: dict[str, Callable[[], Recipe]] = {
    "held-out-evening": _evening,
    "held-out-gallery": _gallery,
    "held-out-yard": _yard,
}
