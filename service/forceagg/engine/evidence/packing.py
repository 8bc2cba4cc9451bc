"""The layout of a report in memory, which `pooling.py` reads. This file needs no numba.

A report is a whole number of 8-byte words: a head, two words for each proposition, and its id.
"""

from struct import Struct

HEAD = Struct("<IHBBqqqdd")
"""Its slot in the stored pages, its number of propositions, its kind and its time source; its
revision, time, time of receipt and offset; and its own reliability."""
PROPOSITION = Struct("<IId")
"""The numbers of its statement and of its focal element, and its mass as stated."""
PADDING = b"\xff"
"""It fills the last word of the id. No UTF-8 holds this byte."""
HEAD_WORDS = HEAD.size // 8
TIME_WORD, OFFSET_WORD, RELIABILITY_WORD = 2, 4, 5

RETRACTED, EVIDENCE, LEFT_OUT = range(3)
"""The kinds of report. One that the catalogue cannot use is left out."""
EACH, AVERAGE, LATEST, NONE = range(4)
"""Which mass functions are wanted of a window: one for each report, their mean, the newest's."""
THETA = 0
"""The number of ignorance among the focal elements."""
