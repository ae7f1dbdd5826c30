"""Neurofeedback: protocols and rewards, and a whole visit with its pages, record and reports.

For each update, `measures` gives the trained quantity, and a new feedback measure goes there. `trainer` turns it into
a value and a reward, with `threshold`, `vetoes` and `sham`.

`launch` starts a visit, `visit` runs its timetable, and `controller` serves its pages. `record` stores it. `analysis`
and `rendering` make the `report` of one visit and the `history` across visits.
"""
