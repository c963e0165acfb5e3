"""The sizes that the rotated codec and its kernels share."""

BLOCK = 1024  # values that share a rotation, a width and a scale; the last block is padded with zeros
PLANE = BLOCK // 8  # the bytes of one bit of a block's width
ROW = 128  # the length of a row of the search table: the magnitudes of the widest code
TABLE = 8 * ROW
