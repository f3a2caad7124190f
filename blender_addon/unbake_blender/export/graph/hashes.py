"""The numbers behind Cycles' Random outputs: Bob Jenkins' lookup3, of one or two words."""

from typing import Any

import numpy as np

WORD = 0xFFFFFFFF
LOOKUP3_START = 0xDEADBEEF + 13  # with Cycles' seed
LOOKUP3_TURNS = (14, 11, 25, 16, 4, 14, 24)  # bits, in each round of its final mix
NAME_BASE = 37  # of the polynomial that makes a word of a name


def lookup3(*words: Any) -> Any:
    """Of numbers or of arrays."""
    state: list[Any] = [np.int64(LOOKUP3_START + 4 * len(words))] * 3
    for index, word in enumerate(words):
        state[index] = (state[index] + np.asarray(word, np.int64)) & WORD
    for step, turn in enumerate(LOOKUP3_TURNS):
        changed, by = (step + 2) % 3, state[(step + 1) % 3]
        state[changed] = ((state[changed] ^ by) - ((by << turn | by >> (32 - turn)) & WORD)) & WORD
    return state[2]


def as_share(word: Any) -> Any:
    """From 0 to 1."""
    return (word & WORD) / WORD


def name_word(name: str) -> int:
    word = 0
    for byte in name.encode():
        word = (word * NAME_BASE + byte) & WORD
    return word
