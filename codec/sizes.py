"""The sizes that the rotated codec and its kernels share."""

BLOCK = 1024  # values that share a rotation, bits and a scale; the last block is padded with zeros
PLANE = BLOCK // 8  # bytes in a bit plane: one bit of each value in a block
ROW = 128  # the length of a row of the search table: the magnitudes of an 8-bit code
TABLE = 8 * ROW  # the length of the search table for one number of bits
