"""A run inside a larger async app: a heartbeat goes on beside it, and its events feed the app's own reports."""

import math

import anyio

import agps


async def drag(x, eps):
    """Stands for a remote solver: slower at a tight tolerance, and only right to within it."""
    await anyio.sleep(2e-5 / math.sqrt(eps))
    exact = 1 + (x[0] - 0.3) ** 2 + 2 * (x[1] + x[0] - 1) ** 2
    return round(exact / eps) * eps


async def heartbeat():
    while True:
        print("app: still serving")
        await anyio.sleep(0.25)


async def main():
    async with anyio.create_task_group() as app:
        app.start_soon(heartbeat)
        async with agps.running(
            drag, [1.0, 1.0], precision=agps.Precision(1e-2, 1e-7), workers=4, progress=False
        ) as run:
            async for event in run:
                if isinstance(event, agps.events.Iteration) and event.found_by is None:
                    print(f"done with eps = {event.eps:g}: drag {event.cost:.6f}")
            result = await run.result()
        print(f"optimum at {result.x.round(2).tolist()}, {result.cancelled} simulations cancelled")
        app.cancel_scope.cancel()


if __name__ == "__main__":
    anyio.run(main)
