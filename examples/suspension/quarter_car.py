"""A quarter of a loaded car, driven over a speed bump and a washboard."""

import math

from scipy.integrate import solve_ivp

BODY, WHEEL, TYRE = 320.0, 40.0, 190e3  # kg, kg, N/m
PAYLOAD = 900.0  # N, under which a soft spring uses up the wheel's travel
SECONDS = 6.0


def road(t):
    return 0.07 * math.exp(-(((t - 0.6) / 0.09) ** 2)) + 0.004 * math.sin(38 * t) + 0.02 * math.sin(6 * t)


def ride(x, eps):
    spring, damper = (1e3 * x).tolist()
    sag = PAYLOAD / spring

    def motion(t, state):
        body, body_speed, wheel, wheel_speed = state[:4]
        travel = wheel - body
        force = spring * travel + damper * (wheel_speed - body_speed)
        grip = TYRE * (road(t) - wheel)
        squares = (force / BODY) ** 2, (grip / 1e3) ** 2, ((travel + sag) / 0.06) ** 4
        return body_speed, force / BODY, wheel_speed, (grip - force) / WHEEL, *squares

    end = solve_ivp(motion, (0, SECONDS), [0.0] * 7, rtol=eps, atol=eps / 100).y[4:, -1]
    discomfort, wheel_load, stroke = end / SECONDS
    return {"cost": discomfort + wheel_load + stroke, "rms_acceleration": math.sqrt(discomfort)}
