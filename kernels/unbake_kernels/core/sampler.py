"""Random numbers that a path can replay: Owen-scrambled Sobol pairs (Burley 2020)."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from .arrays import Float, UInt, Vec2

GOLDEN_RATIO = 0x9E3779B9  # its fraction, in 32 bits: steps of it visit every key


def mix_bits(x: UInt) -> UInt:
    """An integer hash."""
    x = (x ^ (x >> 16)) * 0x7FEB352D
    x = (x ^ (x >> 15)) * 0x846CA68B
    return x ^ (x >> 16)


def to_unit(bits: UInt) -> Float:
    return mi.Float(mi.Int32(bits >> 8)) * 2.0**-24


def hashed(*numbers: Float) -> Float:
    """A random number that takes none from a sampler."""
    bits = mi.UInt32(GOLDEN_RATIO)
    for number in numbers:
        bits = mix_bits(bits ^ dr.reinterpret_array(mi.UInt32, dr.detach(number)))
    return to_unit(bits)


def _permute(x: UInt, seed: UInt) -> UInt:
    """Flip each bit depending on the bits below it: an Owen scramble of the reversed number."""
    x = (x ^ (x * 0x3D20ADEA)) + seed
    x = x * ((seed >> 16) | 1)
    x = x ^ (x * 0x05526C56)
    return x ^ (x * 0x53A22864)


@dataclass
class Sampler:
    """Lanes with one key and different indices are stratified; lanes with different keys are independent."""

    key: UInt
    reversed_index: UInt | None

    @staticmethod
    def independent(seed: UInt, lane: UInt) -> Sampler:
        return Sampler(mix_bits(mix_bits(seed + 0x2545F491) + lane), None)

    @staticmethod
    def stratified(seed: UInt, pixel: UInt, index: UInt) -> Sampler:
        return Sampler(Sampler.independent(seed, pixel).key, dr.brev(index))

    def _next_scramble(self) -> UInt:
        """The same for all lanes of one key."""
        self.key = self.key + GOLDEN_RATIO
        return mix_bits(self.key)

    def fork(self) -> Sampler:
        """Another with the same stratification, from which any count of numbers can be drawn."""
        return Sampler(self._next_scramble(), self.reversed_index)

    def next_bits(self) -> UInt:
        bits = self._next_scramble()
        return bits if self.reversed_index is None else mix_bits(bits ^ self.reversed_index)

    def next_1d(self) -> Float:
        return to_unit(self.next_bits())

    def next_stratified_bits(self) -> UInt:
        """Whose `to_unit` is stratified as one coordinate of `next_2d` is."""
        if self.reversed_index is None:
            return self.next_bits()
        shuffled = dr.brev(_permute(self.reversed_index, self._next_scramble()))
        return dr.brev(_permute(shuffled, self._next_scramble()))

    def next_2d(self) -> Vec2:
        if self.reversed_index is None:
            return mi.Vector2f(self.next_1d(), self.next_1d())
        first = second = dr.brev(_permute(self.reversed_index, self._next_scramble()))
        for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0xFFFF)):
            second = second ^ ((second >> shift) & mask)  # Sobol's second matrix is Pascal's, modulo 2
        return mi.Vector2f(*(to_unit(dr.brev(_permute(x, self._next_scramble()))) for x in (first, second)))
