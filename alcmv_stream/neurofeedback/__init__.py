"""Neurofeedback: protocols and rewards, and a whole visit with its pages, record and reports.

For each update, `measures` gives the trained quantity, and a new feedback measure goes there. `trainer` turns it into
a value and a reward, with `threshold`, `vetoes` and `sham`. `individual_alpha` can move its band.

`launch` starts a visit, `visit` runs its timetable, and `controller` serves its pages. `meter` sums it up, and
`record` stores it. `analysis`, `eyes` and `rendering` make the `report` of one visit and the `history` across visits.
"""
