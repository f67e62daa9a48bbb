"""Plans for a real lab: several GHZ groups in a shot, and noise that may leak.

docs/planner.md describes the method. Throughout, a batch of G groups is an array `members`
(G, width) of sensor numbers, padded with n. Tables of the sensors therefore have n + 1 rows, of
which the last is zero. A group's `label` (width,) is its part of k.
"""
