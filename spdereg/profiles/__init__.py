"""Profiles that are driven from their boundaries, such as temperatures in the ground.

Each module builds on those before it:

- `equation`: readings on an even grid, and the equation's solution between two of their series;
- `record`: the user's panel as such a grid, with its times and units, and the models' bases;
- `calibration`: least squares on a grid, and the errors of its estimates;
- `checks`: each is a function of a calibration and its record;
- `layers`: where layers meet, which are withheld, and the table of them;
- `description`, `plots` and `profile_model`: what users see.

A flow that changes over time builds on those:

- `chain` and `smoother`: banded least squares, and the path of the flow;
- `flow_fit`: that path's errors in a record;
- `flow_model` and `flow_results`: its checks, and what users see.

The numerics know no units. They count time in rows, and call (log θ2, θ1) a `point`. That of
layers has a log θ2 for each, and then θ1.
"""
