"""Who gets which data, batch and bits, and the deadline.

`timings` turns response times into speeds and p. `loads` divides the batch and chooses bits and lag.
`lockstep` and `overlapped` turn those into shares and a deadline. `scheduler` joins them, and is the way in.
"""
