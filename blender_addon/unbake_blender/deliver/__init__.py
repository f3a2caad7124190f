"""Update Textures: making an applied result's textures again, without a new fit."""
