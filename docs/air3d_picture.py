"""Draws docs/air3d.png, the picture in the README. Needs the `png` extra."""

from pathlib import Path

import numpy as np

import bigdp
from bigdp import shapes
from bigdp.systems import Air3D

# The heading runs from 0 to 2 pi, so that the head-on encounter, where the tube is largest, is in the middle.
grid = bigdp.Grid([-1, -2, 0], [3.5, 2, 2 * np.pi], 90, periodic=[2], names=["x", "y", "heading"])
problem = bigdp.Reachability(Air3D(), grid, shapes.ball([0, 0], 0.5, axes=["x", "y"]), goal="avoid", times=1.5)
figure = bigdp.solve(problem).plot()
figure.update_traces(name="a collision cannot be avoided", selector=0)
figure.update_traces(name="collision", selector=1)
figure.update_layout(margin={"l": 10, "r": 10, "b": 10, "t": 70}, scene_camera_eye={"x": 1.15, "y": -1.5, "z": 0.75})
figure.update_scenes(camera_center={"z": -0.15}, xaxis_tickvals=[0, 1, 2, 3], yaxis_tickvals=[-1, 0, 1])
figure.write_image(Path(__file__).with_name("air3d.png"), width=760, height=620, scale=1.5)
