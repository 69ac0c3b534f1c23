"""The flight of a golf ball with drag and lift. eps is the time step, in units of ten seconds, squared."""

import math

SPEED, GRAVITY, RADIUS = 70.0, 9.81, 0.0213  # m/s, m/s², m
AIR = 0.0186  # half the air's density times the ball's cross-section over its mass, in 1/m


def slope(state, spin):
    _, _, across, up = state
    speed = math.hypot(across, up)
    ratio = 2 * math.pi * spin * RADIUS / speed
    drag, lift = AIR * speed * (0.2 + 0.5 * ratio), AIR * speed * 0.4 * math.tanh(5 * ratio)
    return across, up, -drag * across - lift * up, lift * across - drag * up - GRAVITY


def drive(x, eps):
    angle, spin, step = math.radians(x[0]), float(x[1]), 10 * math.sqrt(eps)
    state, apex = (0.0, 0.0, SPEED * math.cos(angle), SPEED * math.sin(angle)), 0.0
    while True:  # the midpoint rule, whose error falls like eps
        middle = [value + step / 2 * rate for value, rate in zip(state, slope(state, spin), strict=True)]
        after = [value + step * rate for value, rate in zip(state, slope(middle, spin), strict=True)]
        if after[1] < 0:
            carry = state[0] + (after[0] - state[0]) * state[1] / (state[1] - after[1])
            return {"cost": -carry, "apex": apex}
        state, apex = after, max(apex, after[1])
