"""Pictures for `render_mode="rgb_array"`."""

from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from gbe_gym.envs._car import GOAL, LEFT
from gbe_gym.envs._model import Model

SIZE = 400
INK, FAINT, ACCENT, GAIN, LOSS = "#222222", "#bbbbbb", "#f2a900", "#b7e1b0", "#f3b6b6"


def draw_graph(model: Model, positions: Any, current: int) -> np.ndarray:
    """The states and their links. The current state is gold; rewards are green and red."""
    if positions is None:
        angles = 2 * np.pi * np.arange(len(model.start)) / len(model.start)
        positions = np.column_stack([np.cos(angles), np.sin(angles)])
    points = SIZE / 2 + np.asarray(positions) * [1, -1] * (SIZE / 2 - 24)
    image = Image.new("RGB", (SIZE, SIZE), "white")
    pen = ImageDraw.Draw(image)
    for state, following in np.argwhere(model.transitions.any(axis=1)):
        pen.line([*points[state], *points[following]], fill=FAINT, width=2)
    rewards = (model.transitions * model.rewards).sum(axis=(1, 2))
    for state, (x, y) in enumerate(points):
        fill = ACCENT if state == current else (LOSS, "white", GAIN)[int(np.sign(rewards[state])) + 1]
        pen.ellipse([x - 13, y - 13, x + 13, y + 13], fill=fill, outline=INK, width=2)
        pen.text((x, y), str(state), fill=INK, anchor="mm")
    return np.array(image)


def draw_car(position: float) -> np.ndarray:
    def point(x: float) -> tuple[float, float]:
        return 30 + (x - LEFT) / (GOAL - LEFT) * (1.5 * SIZE - 60), SIZE * (0.55 - 0.35 * np.sin(3 * x))

    image = Image.new("RGB", (SIZE * 3 // 2, SIZE), "white")
    pen = ImageDraw.Draw(image)
    pen.line([point(x) for x in np.linspace(LEFT, GOAL, 120)], fill=INK, width=3)
    x, y = point(GOAL)
    pen.line([x, y, x, y - 45], fill=INK, width=2)
    pen.polygon([x, y - 45, x + 24, y - 37, x, y - 29], fill=GAIN, outline=INK)
    x, y = point(position)
    pen.ellipse([x - 12, y - 25, x + 12, y - 1], fill=ACCENT, outline=INK, width=2)
    return np.array(image)
