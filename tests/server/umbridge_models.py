"""A server of the real umbridge package. Its argument is the folder for the heartbeat."""

import functools
import math
import socket
import sys

import aiohttp.web
import umbridge

from agps.testing.simulator import simulate, simulate_arrays


class Model(umbridge.Model):
    def __init__(self, name, inputs, outputs, function):
        super().__init__(name)
        self.inputs, self.outputs, self.function = inputs, outputs, function

    def get_input_sizes(self, config):
        return self.inputs

    def get_output_sizes(self, config):
        return self.outputs(config) if callable(self.outputs) else self.outputs

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        return self.function(*parameters, **config)


listener = socket.create_server(("127.0.0.1", 0))
run_app = functools.partial(aiohttp.web.run_app, sock=listener, print=None)
aiohttp.web.run_app = lambda app, **_: run_app(app)  # it would listen on every interface
print(f"http://127.0.0.1:{listener.getsockname()[1]}", flush=True)
models = [
    Model("bowl", [2], [1], lambda x, tol: [[simulate(*x, tol, sys.argv[1])]]),
    Model("cases", [1], [1], lambda x, tol, b: [[simulate(*x, b, tol, sys.argv[1])]]),
    Model("seeds", [1], [1], lambda x, tol, seed: [[simulate(*x, seed, tol, sys.argv[1])]]),
    Model("parts", [1, 2], [2, 2], lambda u, v, cells=1, gain=1: [[u[0] * gain, v[1] * cells], [-math.inf, math.nan]]),
    Model("arrays", [1], lambda config: [1, config["n"]], lambda x, n: [x, simulate_arrays(*x, n)["curve"]]),
    Model("metals", [1], [3], lambda x, metal: [[abs(x[0] - 1) + (metal != "6061"), len(metal), 7]]),
]
umbridge.serve_models(models, max_workers=8)
