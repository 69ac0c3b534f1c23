"""A quarter of a car, driven over a speed bump and a washboard."""

import math

from scipy.integrate import solve_ivp

BODY, WHEEL, TYRE = 320.0, 40.0, 190e3  # kg, kg, N/m
SECONDS = 6.0


def road(t):
    return 0.07 * math.exp(-(((t - 0.6) / 0.09) ** 2)) + 0.004 * math.sin(38 * t) + 0.02 * math.sin(6 * t)


def ride(x, eps):
    spring, damper, progression = x.tolist()

    def motion(t, state):
        body, body_speed, wheel, wheel_speed = state[:4]
        travel = wheel - body
        force = 1e3 * (spring * travel * (1 + progression * (travel / 0.1) ** 2) + damper * (wheel_speed - body_speed))
        grip = TYRE * (road(t) - wheel)
        squares = (force / BODY) ** 2, (grip / 1e3) ** 2, (travel / 0.03) ** 4
        return body_speed, force / BODY, wheel_speed, (grip - force) / WHEEL, *squares

    end = solve_ivp(motion, (0, SECONDS), [0.0] * 7, rtol=eps, atol=eps / 100).y[4:, -1]
    discomfort, wheel_load, stroke = end / SECONDS
    return {"cost": discomfort + wheel_load + stroke, "rms_acceleration": math.sqrt(discomfort)}
